"""NYISO's own files, and the right result for each odd one."""

from datetime import date

import duckdb
import pandas as pd
import pytest

from resest.tasks.compute import simulation
from resest.tasks.days import days_from
from resest.tasks.nyiso import sources
from resest.tasks.nyiso.datasets import LOAD
from tests import world


@pytest.fixture
def take(nyiso, tmp_path):
    def take(name, table="load"):
        batch = world.ingest(tmp_path, nyiso / "odd" / name)
        rows = pd.read_parquet(tmp_path / table) if batch.found else None
        return rows, " ".join(batch.outcome.warnings + batch.outcome.failures)

    return take


def value(rows, time, zone, column="load_mw"):
    return rows[(rows.time == time) & (rows.zone == zone)][column].item()


def on_grid(rows):
    return rows.time[rows.time == rows.time.dt.floor("5min")].nunique()


@pytest.mark.parametrize(
    ("name", "table", "column", "first", "second"),
    [
        ("pal", "load", "load_mw", 1032.2, 1011.2),
        ("realtime_zone", "prices", "lbmp", 40.28, 281.18),
    ],
)
def test_the_25_hour_day(take, name, table, column, first, second):
    rows, _ = take(f"20171105{name}.csv", table)
    assert rows.time.nunique() == 300
    assert [value(rows, f"2017-11-05 0{h}:00Z", "CAPITL", column) for h in (5, 6)] == [
        first,
        second,
    ]


def test_the_25_hour_forecast(take):
    assert take("20171105isolf.csv", "load_forecast")[0].time.nunique() == 25


@pytest.mark.parametrize(("name", "table"), [("pal", "load"), ("realtime_zone", "prices")])
def test_gaps_are_reported_and_not_filled(take, name, table):
    rows, said = take(f"20121031{name}.csv", table)
    assert on_grid(rows) == 257 and "31 of 288 timestamps are missing" in said


@pytest.mark.parametrize(
    ("day", "reason", "count", "time", "zone"),
    [
        ("20120409", "empty", 1, "2012-04-09 15:22:34-04:00", "CENTRL"),
        ("20180417", "empty", 11, "2018-04-17 23:55-04:00", "WEST"),
        ("20130617", "zero", 88, "2013-06-17 11:05-04:00", "CAPITL"),
        ("20121029", "negative", 1, "2012-10-29 22:45-04:00", "MILLWD"),
    ],
)
def test_unusable_loads_are_null_with_a_reason(
    take, nyiso, tmp_path, day, reason, count, time, zone
):
    rows, _ = take(f"{day}pal.csv")
    # What MILLWD lost in that interval, HUD VL gained.
    assert (
        rows.quality[rows.load_mw.isna()].tolist()
        == ["spike"] * (reason == "negative") + [reason] * count
    )
    assert value(rows, time, zone, "quality") == reason
    workspace = world.simulated_workspace(tmp_path, nyiso / "odd" / f"{day}pal.csv")
    simulated = pd.read_parquet(tmp_path / "readings").time
    assert pd.Timestamp(time) not in set(simulated)
    assert workspace.lake.provenance("readings", date.fromisoformat(day)).counts[
        "skipped"
    ] == 288 - len(simulated)
    assert not simulation.is_due(workspace, date.fromisoformat(day))


def test_the_later_of_two_rows_stands(take):
    rows, said = take("20050218pal.csv")
    assert value(rows, "2005-02-18 21:05-05:00", "CAPITL") == 1566.1 and "11 rows repeat" in said


def test_an_ambiguous_hour_is_left_out(take):
    rows, said = take("20051030pal.csv")
    assert not rows.time.between("2005-10-30 05:00Z", "2005-10-30 06:59:59Z").any()
    assert value(rows, "2005-10-30 07:00Z", "CAPITL") == 874.7 and "ambiguous hour" in said


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("20040630pal.csv", "11 zones begin on 2005-01-31"),
        ("20160622damlbmp_zone.csv", "not the 5-minute prices"),
    ],
)
def test_refusals(take, name, message):
    rows, said = take(name)
    assert rows is None and name in said and message in said


def test_look_ahead_prices_are_not_stored(take):
    rows, said = take("20200515realtime_zone.csv", "prices")
    assert rows.time.max() == pd.Timestamp("2020-05-15 16:15-04:00") and "incomplete" in said


def test_a_zip_that_lacks_days_names_them(nyiso, tmp_path):
    april = days_from(date(2017, 4, 1), date(2017, 4, 30))
    batch = world.ingest(tmp_path, nyiso / "odd" / "20170401pal_csv.zip", set(april))
    sources.report_missing(batch, LOAD, "the zip", april, [])
    assert batch.lake.days("load") == april[24:]
    assert "24 days: 2017-04-01 to 2017-04-24" in batch.outcome.failures[0]


def test_the_whole_archive_ingests(nyiso, tmp_path):
    batch = world.ingest(tmp_path, nyiso / "archive")
    assert not batch.outcome.failures and len(batch.found) == 3 * 303
    load = pd.read_parquet(tmp_path / "load")
    spring = load[load.day == "2018-03-11"]
    assert (on_grid(spring), spring.time.nunique()) == (276, 278)
    assert set(load.quality) == {"ok"}
    spikes = f"SELECT count(lbmp) = count(*), max(abs(lbmp)) FROM '{tmp_path}/prices/*/*.parquet'"
    ((whole, largest),) = duckdb.sql(spikes).fetchall()
    assert whole and largest > 2000
