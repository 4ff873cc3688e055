import csv
import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from resest.tasks.readers.grid_file import load_grid
from resest.tasks.readers.result_files import write_csv
from resest.tasks.readers.user_files import read_meters, read_timed
from resest_core.errors import InputError, InputWarning
from resest_core.grid.from_pandapower import compile_grid


@pytest.mark.parametrize("make", [pn.case14, pn.mv_oberrhein, pn.create_cigre_network_lv])
def test_a_json_grid_is_the_same_as_pandapower_reads_it(tmp_path, make):
    pp.to_json(make(), path := str(tmp_path / "grid.json"))
    ours, theirs = load_grid(path), compile_grid(pp.from_json(path))
    np.testing.assert_allclose(ours.admittance.toarray(), theirs.admittance.toarray())
    np.testing.assert_allclose(ours.base_voltage, theirs.base_voltage)


@pytest.mark.parametrize("name", ["grid.p", "grid.json", "grid.m", "grid.mat"])
def test_an_unreadable_grid_is_named(tmp_path, name):
    (tmp_path / name).write_text("rubbish")
    with pytest.raises(InputError, match=name):
        load_grid(str(tmp_path / name))


def test_a_meter_list_in_a_german_spreadsheet(tmp_path, model):
    text = "Zähler\n\nStd Dev;Meter;Measurement Type;Element_Type;Element;Side\n"
    text += "0,25; Süd ;P;Line;3;From\n0;Nord;q;bus;2;\n"
    (path := tmp_path / "meters.csv").write_text(text, "cp1252")
    with pytest.raises(InputError, match=r"meters\.csv, line 5, meter 'Nord': std_dev is 0"):
        read_meters(path, model.grid)
    path.write_text(text.replace("\n0;", "\n1;"), "cp1252")
    with pytest.warns(InputWarning, match="read as Windows-1252"):
        meters = read_meters(path, model.grid)
    assert (meters.name[0], meters.place(0), meters.std_dev[0]) == ("Süd", "line 3 from", 0.25)


def read(tmp_path, text, timezone=None):
    (tmp_path / "r.csv").write_text(text)
    return read_timed(tmp_path / "r.csv", timezone)


@pytest.mark.parametrize(
    "time",
    [
        "2024-03-14T13:05:00Z",
        "2024-03-14 18:35+05:30",
        "2024-03-14 14:05",
        "3/14/2024 2:05 PM",
        "14/3/24 14:05",
        "14.03.2024 14:05:00.000",
        "14-Mar-2024 14:05",
    ],
)
def test_the_ways_of_writing_a_time(tmp_path, time):
    table = read(tmp_path, f"Time,a\n{time},1", "Europe/Berlin")
    assert table.index.tolist() == [pd.Timestamp("2024-03-14 13:05Z")]


def test_the_repeated_hour_follows_the_rows(tmp_path):
    times = pd.date_range("2024-10-26 23:00Z", periods=12, freq="20min")
    text = "time,a\n" + "".join(
        f"{t:%Y-%m-%d %H:%M},1\n" for t in times.tz_convert("Europe/Berlin")
    )
    assert read(tmp_path, text, "Europe/Berlin").index.tolist() == times.tolist()
    backwards = "time,a\n" + "".join(
        f"2024-10-27 0{h}:00,{a}\n" for h, a in ((3, 4), (2, 3), (2, 2), (1, 1))
    )
    assert read(tmp_path, backwards, "Europe/Berlin").a.tolist() == [1, 2, 3, 4]
    with pytest.warns(InputWarning, match="taken as UTC"):
        read(tmp_path, "time,a\n2024-01-01 00:00,1")


def test_silence_in_all_its_spellings(tmp_path):
    table = read(tmp_path, "time,a,b,c,d,e,f\n2024-01-01T00:00Z,,NaN,inf,-Infinity,#N/A,−2.5e1")
    np.testing.assert_array_equal(table.iloc[0], [np.nan] * 5 + [-25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a\n01/02/2024 00:00,1", "line 2: .* the day or the month first"),
        ("time;a\n2024-01-01T00:00Z;1.234", "line 2: '1.234' .* decimal mark or a thousands"),
        ("time;a;b\n2024-01-01T00:00Z;1.5;2,5", "line 2: .* is not a number"),
        ("time,a\n2024-03-31 02:30,1", "skipped or ambiguous in Europe/Berlin"),
        ("time,a,a\n2024-01-01T00:00Z,1,2", "column a appears twice"),
        ("time,a\n24-03-05 00:00,1", "the year first or last"),
        ("when,a\n2024-01-01,1", "a column named time"),
        ("PAR1 cut", "cut-off Parquet"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"r\.csv.*{message}"):
        read(tmp_path, text, "Europe/Berlin")


@pytest.mark.parametrize(
    "names", [["=1+1", "@a", "-b", "+c"], ["=1+1", 'a,"b"\nc', "<script>", "p"]]
)
def test_text_in_a_csv_stays_text(tmp_path, names):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"meter": names, "score": [-1.5, np.nan, 0, 2]}))
    rows = list(csv.reader((tmp_path / "out.csv").open(newline="")))
    assert [row[0] for row in rows[1:]] == [re.sub("^([=@+-])", r"'\1", name) for name in names]
    assert [row[1] for row in rows] == ["score", "-1.5", "", "0", "2"]


def test_a_column_of_remarks_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="column Remarks holds text"):
        table = read(tmp_path, "time,a,Remarks,b\n2024-01-01,,checked,\n2024-01-02,2,,", "UTC")
    assert table.fillna(0).to_dict("list") == {"a": [0, 2], "b": [0, 0]}
