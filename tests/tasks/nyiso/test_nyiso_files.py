"""NYISO's files as people save them, and as they go wrong."""

import re
import zipfile
from datetime import date

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resest.tasks import synthetic
from resest.tasks.days import DAY, NEW_YORK, intervals_in
from resest.tasks.nyiso.checks import checked_days
from resest.tasks.nyiso.datasets import DATASETS, LOAD, PRICES
from resest.tasks.nyiso.parse import parse
from resest_core.errors import InputError
from tests import world
from tests.nyiso_site import zipped

AUTUMN = date(2017, 11, 5)
FILES = synthetic.day_files(AUTUMN)


def text_of(dataset, files=FILES, day=AUTUMN):
    return files[dataset.daily(day)].decode()


def days_of(data):
    return list(checked_days(parse(data if isinstance(data, bytes) else data.encode(), "x.csv")))


def cells(text, change):
    return "\n".join(",".join(change(line.split(","))) for line in text.splitlines())


SAVED = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 with no mark": lambda t: t.encode("utf-16-be"),
    "old Mac line ends": lambda t: t.replace("\r\n", "\r"),
    "semicolons and decimal commas": lambda t: re.sub(r"(\d)\.(\d)", r"\1,\2", t.replace(",", ";")),
    "tabs": lambda t: t.replace(",", "\t"),
    "Excel's dates": lambda t: re.sub(
        r"(\d\d)/0?(\d+)/(\d+) 0?(\d+:\d\d)(:00)?", r"\1/\2/\3 \4", t
    ),
    "ISO dates": lambda t: re.sub(r"(\d\d)/(\d\d)/(\d{4}) ", r"\3-\1-\2T", t),
    "lower case": str.lower,
    "spaces": lambda t: t.replace(",", " , "),
    "thousands": lambda t: re.sub(r",(\d)(\d{3}(\.\d+)?)\b", r',"\1,\2"', t),
    "empty rows": lambda t: t.replace("\r\n", "\r\n\r\n", 5) + ",,,,\r\n",
    "a title": lambda t: "Export from NYISO, caf\xe9\r\n\r\n".encode("cp1252") + t.encode(),
    "reordered columns": lambda t: cells(t, lambda row: row[::-1]),
    "an extra column": lambda t: cells(t, lambda row: [*row, "note"]),
}


@pytest.mark.parametrize("dataset", DATASETS, ids=lambda d: d.table)
@pytest.mark.parametrize("form", SAVED)
def test_a_saved_file_gives_the_same_day(dataset, form):
    (clean,), (saved,) = days_of(text_of(dataset)), days_of(SAVED[form](text_of(dataset)))
    assert saved.dataset is dataset and saved.table.equals(clean.table)
    assert saved.provenance == clean.provenance and clean.provenance.complete


@pytest.mark.parametrize("dataset", DATASETS, ids=lambda d: d.table)
def test_several_days_in_one_file(dataset):
    texts = [text_of(dataset), text_of(dataset, synthetic.day_files(AUTUMN + DAY), AUTUMN + DAY)]
    assert [day.provenance for day in days_of("".join(texts))] == [
        days_of(t)[0].provenance for t in texts
    ]


CHANGES = [date(2006, 4, 2), date(2006, 10, 29), date(2018, 3, 11), date(2021, 11, 7)]


@given(
    st.sampled_from(CHANGES),
    st.integers(-1, 1),
    st.sampled_from(["load", "bare load", "prices"]),
    st.sets(st.integers(1, 270), max_size=8),
)
def test_times_are_right_across_clock_changes(change, offset, kind, gaps):
    day, step = change + offset * DAY, pd.Timedelta("5min")
    times = pd.date_range(pd.Timestamp(day, tz=NEW_YORK), periods=intervals_in(day), freq=step)
    times = (times + step * int(kind == "prices")).delete(sorted(gaps))
    header = (
        "LBMP ($/MWHr),Marginal Cost Losses,Marginal Cost Congestion"
        if kind == "prices"
        else "Load,a,b"
    )
    lines = [f"Time Stamp,{'x' if kind != 'load' else 'Time Zone'},Name,{header}"]
    texts = times.strftime("%m/%d/%Y %H:%M:%S,%Z")
    lines += [
        f"{time},{zone},{1000 + row},0,0"
        for row, time in enumerate(texts)
        for zone in synthetic.ZONES
    ]
    (found,) = days_of("\n".join(lines))
    rows = found.table.to_pandas().query("zone == 'WEST'")
    assert (found.day, found.provenance.counts.get("gap", 0)) == (day, len(gaps))
    assert rows.time.tolist() == times.tolist() and rows.iloc[:, 2].is_monotonic_increasing


def with_cell(dataset, line, column, value):
    lines = [row.split(",") for row in text_of(dataset).splitlines()]
    lines[line - 1][column] = value
    return "\n".join(map(",".join, lines))


def test_a_load_spike_is_null_and_a_price_spike_is_kept():
    load = days_of(with_cell(LOAD, 500, 4, "99999"))[0].table.to_pandas()
    assert load.quality[load.load_mw.isna()].tolist() == ["spike"]
    assert days_of(with_cell(PRICES, 500, 3, "-7034"))[0].table.to_pandas().lbmp.min() == -7034


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_cell(LOAD, 9, 4, "12x"), "line 9: '12x' in column 'Load' is not a number"),
        (with_cell(LOAD, 9, 0, "noon"), "line 9: the time 'noon' cannot be read"),
        (with_cell(LOAD, 9, 0, "02/30/2017 00:00"), "line 9: .* not on the calendar"),
        (with_cell(LOAD, 9, 4, "1,2"), "line 9: 6 cells where the header has 5"),
        (text_of(LOAD).replace("WEST", "EAST"), "no rows for zone WEST"),
        (text_of(LOAD).replace("PTID", "Load"), "2 columns for 'load'"),
        (text_of(LOAD).splitlines()[0], "a header but no rows"),
        ("<!DOCTYPE html><html>404</html>", "a web page"),
        ("a,b\n1,2", "no header"),
        (b"", "empty"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_file_names_the_place(data, message):
    with pytest.raises(InputError, match=f"x.csv.*{message}"):
        days_of(data)


def test_one_bad_file_stops_no_other_and_names_are_never_paths(tmp_path):
    (source := tmp_path / "in").mkdir()
    (source / "renamed.txt").write_text(text_of(PRICES))
    (source / "cut.zip").write_bytes(zipped({"a.csv": "x" * 999})[:-30])
    (source / "20171105isolf.csv").write_text("rubbish")
    (source / "odd.zip").write_bytes(
        zipped({"../../escaped.csv": text_of(LOAD), "b.csv": "rubbish"})
    )
    batch = world.ingest(tmp_path / "lake", source)
    assert batch.lake.days("load") == batch.lake.days("prices") == [AUTUMN]
    assert [line.split(":")[0].split("/")[-1] for line in batch.outcome.failures] == [
        "cut.zip",
        "odd.zip (b.csv)",
    ]
    assert "isolf" in batch.outcome.warnings[0] and not list(tmp_path.parent.rglob("escaped*"))
    assert len(list((tmp_path / "lake" / "raw").rglob("*.sha256"))) == 2


@pytest.mark.parametrize("limit", ["max_file_mb", "max_unpacked_mb"])
def test_sizes_past_the_limits_are_refused(tmp_path, limit):
    method = zipfile.ZIP_STORED if limit == "max_file_mb" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(tmp_path / "big.zip", "w", method) as archive:
        archive.writestr("a.csv", bytes(2 << 20))
    (failure,) = world.ingest(
        tmp_path / "lake", tmp_path / "big.zip", **{limit: 1}
    ).outcome.failures
    assert "limit of 1 MB" in failure


@pytest.mark.parametrize("rows", [slice(1, 1000), slice(-132, None), slice(1, -11)])
@pytest.mark.parametrize("part_first", [True, False])
def test_part_of_a_day_never_replaces_the_whole(tmp_path, rows, part_first):
    lines = text_of(LOAD).splitlines()
    (source := tmp_path / "in").mkdir()
    (part := source / ("a.csv" if part_first else "c.csv")).write_text(
        "\n".join(lines[:1] + lines[rows])
    )
    (source / "b.csv").write_text(text_of(LOAD))
    assert len(world.ingest(tmp_path / "lake", source).lake.read("load", AUTUMN)) == 3300
    batch = world.ingest(tmp_path / "lake", part)
    assert len(batch.lake.read("load", AUTUMN)) == 3300
    assert "was not used" in batch.outcome.warnings[0]
