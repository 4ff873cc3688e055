"""A user's switching file and `trusted` column, and the days that the lake makes of switching."""

import io
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import resest_core as rs
from resest.tasks.compute import workers
from resest.tasks.days import DAY, days_from, start_of
from resest.tasks.lake import switching
from resest.tasks.lake.partitions import Lake
from resest.tasks.readers.grid_file import load_grid
from resest.tasks.readers.user_files import read_meters, read_switching, read_timed
from resest_core.grid.network import Change
from resest_core.grid.switching import Switching

HEAD = "time,element_type,element,attribute,value\n"
PLAIN = (
    f"{HEAD}2018-03-13 14:00,line,3,in_service,true\n2018-03-13 08:30,line,3,in_service,false\n"
    "2018-03-13 09:00,shunt,0,step,0.5\n"
)
GERMAN = (
    "Schaltbuch\r\nValue;Timestamp;Element Type;Element;Attribute;Remark\r\n"
    "TRUE;13.03.2018 14:00;Line;3;in_service;zurück\r\n;;;;;\r\n"
    " open ;13.03.2018 08:30;line;3,0;IN_SERVICE;\r\n0,5;13.03.2018 09:00;shunt;0;step;\r\n"
)


@pytest.mark.parametrize(
    "data",
    [PLAIN.encode(), GERMAN.encode("utf-16"), pd.read_csv(io.StringIO(PLAIN)).to_parquet()],
    ids=["plain", "german", "parquet"],
)
def test_every_form_gives_the_same_changes(data, model, tmp_path):
    (path := tmp_path / "switching").write_bytes(data)
    found = read_switching(path, model.grid, "Europe/Berlin")
    times = pd.to_datetime(found.seconds, unit="s").strftime("%d %H:%M").tolist()
    assert times == ["13 07:30", "13 08:00", "13 13:00"]
    assert found.changes == (
        ("line", 3, "in_service", 0),
        ("shunt", 0, "step", 0.5),
        ("line", 3, "in_service", 1),
    )


@pytest.mark.parametrize("text", [HEAD, HEAD.strip(), f"{HEAD},,,,\n"])
def test_a_header_alone_means_that_nothing_was_switched(text, model, tmp_path):
    (path := tmp_path / "switching.csv").write_text(text)
    assert read_switching(path, model.grid, "UTC") is None


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ("line,3", "line,99", rs.ModelMismatchError, "line 2: the grid has no line 99"),
        ("line,3", "line,", rs.BadFileError, "line 2: element '' is not an index"),
        ("line,3", "line,north", rs.BadFileError, "line 2: 'north' in column 'element'"),
        ("false", "maybe", rs.BadFileError, "line 3: in_service is maybe"),
        ("2018-03-13 09:00", "", rs.BadFileError, "line 4: the time '' cannot be read"),
        ("attribute", "what", rs.BadFileError, "no column attribute"),
    ],
)
def test_a_fault_names_its_line_and_has_its_kind(old, new, error, words, model, tmp_path):
    (path := tmp_path / "switching.csv").write_text(PLAIN.replace(old, new, 1))
    with pytest.raises(error, match=f"switching.csv.*{words}"):
        read_switching(path, model.grid, "UTC")


def test_a_bad_file_keeps_its_kind_on_the_way_from_a_worker(tmp_path):
    (path := tmp_path / "grid.json").write_text("time;\n")
    for read, arguments in ((load_grid, (str(path),)), (read_timed, (path, "UTC"))):
        with pytest.raises(rs.BadFileError, match=r"grid\.json"):
            workers.call(read, arguments, print)


def test_a_meter_list_says_which_meters_are_trusted(model, tmp_path):
    rows = [f"v{bus};v;bus;{bus};0,002;{word}" for bus, word in enumerate(["YES", "", "0", " 1"])]
    text = "\n".join(["meter;measurement_type;element_type;element;std_dev;Trusted", *rows])
    (path := tmp_path / "meters.csv").write_text(text)
    assert read_meters(path, model.grid).trusted.tolist() == [True, False, False, True]
    path.write_text(text.replace("YES", "WAHR"))
    with pytest.raises(rs.BadFileError, match="line 2, meter 'v0': trusted is 'WAHR'"):
        read_meters(path, model.grid)


FIRST = date(2018, 3, 10)
ROWS = st.lists(st.tuples(st.integers(-4, 16), st.integers(0, 1), st.booleans()), max_size=6)


def record(rows):
    """Rows are at multiples of six hours, so that some fall on a midnight or on each other."""
    rows = sorted(rows, key=lambda row: row[0])
    return Switching(
        np.array([start_of(FIRST) + 21600.0 * step for step, _, _ in rows]),
        tuple(Change("line", line, "in_service", float(on)) for _, line, on in rows),
    )


def hourly(reported, grid, day):
    seconds = np.arange(start_of(day), start_of(day + DAY), 3600)
    periods = (reported or record([])).periods(grid, seconds)
    return {changes: rows.tolist() for changes, rows in periods.items()}


@given(before=ROWS, after=ROWS)
def test_just_the_days_whose_topology_differs_are_stored_again(
    before, after, model, tmp_path_factory
):
    lake, grid = Lake(tmp_path_factory.mktemp("lake")), model.grid
    days, old, new = days_from(FIRST, FIRST + 2 * DAY), record(before), record(after)
    for day in days:
        lake.path("readings", day).parent.mkdir(parents=True)
        lake.path("readings", day).touch()
    switching.store(lake, grid, old)
    differing = [day for day in days if hourly(old, grid, day) != hourly(new, grid, day)]
    assert switching.store(lake, grid, new) == differing
    for day in days:
        for span in ([day], days):
            assert hourly(switching.load(lake, grid, span), grid, day) == hourly(new, grid, day)
    if first := switching.load(lake, grid, days[:1]):
        assert first.seconds.max() < start_of(days[1])
