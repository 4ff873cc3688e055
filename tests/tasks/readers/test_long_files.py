"""A file that is read in pieces means what it means when it is read whole."""

import gzip
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

from resest.tasks.readers import long_files, packed, user_files
from resest.tasks.readers.result_files import ResultFiles
from resest_core.errors import BadFileError

ZONE = "America/New_York"
TIMES = pd.date_range("2024-11-02 20:00", periods=60, freq="15min", tz=ZONE, name="time")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), TIMES, ["a", "b [kW]", "ü"])
TABLE.iloc[7, 1] = np.nan
TEXT, LOCAL = TABLE.to_csv(), TABLE.tz_localize(None)


def with_line(number, line):
    lines = TEXT.split("\n")
    lines[number - 1] = line.format(time=lines[number - 1].split(",")[0])
    return "\n".join(lines)


PLAIN = {
    "csv": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "windows": ("Export\n\n" + TEXT + "\n\n").replace("\n", "\r\n").encode("cp1252"),
    "marked": TEXT.encode("utf-8-sig"),
    "quoted": TABLE.to_csv(quoting=1),
    "german": LOCAL.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "newest first": LOCAL[::-1].to_csv(),
    "repeats": pd.concat([TABLE, TABLE[5:9] + 1]).to_csv(),
    "time last": TABLE.assign(time=TIMES.asi8 // 10**9).to_csv(index=False),
    "status word": with_line(40, "{time},I/O Timeout,1,"),
    "parquet": TABLE.to_parquet(row_group_size=25),
    "parquet with text": TABLE.reset_index().astype({"time": str}).to_parquet(),
}
OTHERS = {
    "total": TEXT + "Total,1,2,3\n",
    "units": with_line(2, ",kW,kW,kW"),
    "remarks": TABLE.assign(note=[""] * 59 + ["checked"]).to_csv(),
    "long": TABLE.melt(ignore_index=False, var_name="tag").to_csv(),
    "joined": TEXT + TEXT,
    "utf-16": TEXT.encode("utf-16"),
    "cut off": gzip.compress(TEXT.encode())[:-20],
    "cut off parquet": TABLE.to_parquet()[:-20],
}
FAULTS = {
    "line 50: '1O.5' in column 'ü' is not a number": with_line(50, "{time},1,2,1O.5"),
    "line 51: 3 cells where the header has 4": with_line(51, "{time},1,2"),
    "line 52: the time '2024-13-01 00:00Z' is not on": with_line(52, "2024-13-01 00:00Z,1,2,3"),
}


@pytest.fixture
def written(tmp_path, monkeypatch):
    for name, size in (("_PIECE", 300), ("_TIMES", 7), ("_PARQUET_CELLS", 1), ("_PARQUET_ROWS", 9)):
        monkeypatch.setattr(long_files, name, size)

    def write(data):
        (path := tmp_path / "readings").write_bytes(
            data.encode() if isinstance(data, str) else data
        )
        return path

    return write


def in_pieces(path, timezone):
    with long_files.open_timed(path, timezone, path.parent / "out") as rows:
        return rows.whole()


def outcome(read, path):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table = read(path, ZONE)
        except BadFileError as error:
            return str(error)
    return table.to_csv(), table.attrs, [str(one.message) for one in said]


def limit_whole_files(monkeypatch):
    monkeypatch.setattr(user_files, "unpack", partial(packed.unpack, limit=100))


@pytest.mark.parametrize("form", PLAIN)
def test_a_plain_file_needs_no_limit(written, monkeypatch, form):
    whole = outcome(user_files.read_timed, path := written(PLAIN[form]))
    limit_whole_files(monkeypatch)
    assert outcome(in_pieces, path) == whole and len(whole) == 3
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("form", OTHERS)
def test_any_other_is_read_whole(written, form):
    path = written(OTHERS[form])
    assert outcome(in_pieces, path) == outcome(user_files.read_timed, path)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_by_its_line_at_any_size(written, monkeypatch, fault):
    assert fault in outcome(in_pieces, path := written(FAULTS[fault]))
    limit_whole_files(monkeypatch)
    assert fault in outcome(in_pieces, path)


def test_the_limit_names_the_layout_that_has_none(written, monkeypatch):
    limit_whole_files(monkeypatch)
    assert "a column for each meter, which has no limit" in outcome(
        in_pieces, written(OTHERS["long"])
    )


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_results_appear_whole_or_not_at_all(tmp_path, form):
    table = pd.DataFrame({"time": TIMES[:4].tz_convert("UTC"), "meter": ["a", "b", "c,d", "e"]})
    table = table.assign(flagged=[True, False] * 2, score=[0.1, np.nan, 2.0, 1e-9])

    def write(folder, pieces, fails=False):
        with ResultFiles(folder, form) as files:
            for piece in pieces:
                files.write(files.encode({"found": piece}))
            if fails:
                raise KeyboardInterrupt

    write(tmp_path, [table[:0], table[:2], table[2:]])
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(KeyboardInterrupt):
            write(folder, [table[:1]], fails=True)
    (path,) = tmp_path.iterdir()
    read = pd.read_csv(path) if form == "csv" else pd.read_parquet(path)
    pd.testing.assert_frame_equal(read.astype({"time": table.time.dtype}), table)
