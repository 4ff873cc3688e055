import json
import os
import threading
from dataclasses import replace
from datetime import date, datetime

import pandas as pd
import pyarrow as pa
import pytest

from resest.conf.settings import load_settings
from resest.tasks.compute import training
from resest.tasks.days import DAY, NEW_YORK, days_from, start_of
from resest.tasks.lake import frames
from resest.tasks.lake.partitions import Lake, Provenance
from resest.tasks.lake.schedule import catch_up
from resest.tasks.lake.status import lake_status
from resest.tasks.outcome import Outcome
from resest.tasks.readers import exports
from resest.tasks.workspace import Workspace
from resest_core.errors import InputError
from tests import world
from tests.world import DAYS


def test_readers_never_meet_a_partial_file(tmp_path):
    lake = Lake.open(tmp_path, create=True)

    def write(count):
        for value in range(count):
            lake.write(
                "load", DAYS[0], pa.table({"value": [value] * 20_000}), Provenance(str(value))
            )

    write(1)
    (writer := threading.Thread(target=write, args=(40,))).start()
    while writer.is_alive():
        assert [p.name for p in (tmp_path / "load").glob("*/*")] == ["part.parquet"]
        rows = lake.read("load", DAYS[0]).to_pandas()
        assert (len(rows), rows.value.nunique()) == (20_000, 1)


def test_a_failed_write_leaves_the_old_day(tmp_path, monkeypatch):
    lake = Lake.open(tmp_path, create=True)
    lake.write("load", DAYS[0], pa.table({"value": [1]}), Provenance("old"))

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"part\.parquet"):
        lake.write("load", DAYS[0], pa.table({"value": [2]}), Provenance("new"))
    assert lake.digest("load", DAYS[0]) == "old" and not list((tmp_path / ".staging").iterdir())


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "lake.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        Lake.open(tmp_path, create=True)


def test_a_lake_of_another_grid_is_refused(workspace, tmp_path):
    (tmp_path / "other.toml").write_text("grid.network = 'case30'")
    with pytest.raises(
        InputError, match=r"another grid \(network: case14, but the settings give case30"
    ):
        Workspace(workspace.lake, load_settings(tmp_path / "other.toml")).prepare_model()


@pytest.mark.parametrize("kind", ["calibrated", "paper"])
def test_the_prior_for_a_day_depends_on_nothing_from_that_day_on(source, tmp_path, kind):
    day = DAYS[0]
    (tmp_path / "kind.toml").write_text(
        f"[prior]\nkind = '{kind}'\nwindow_days = 4\nmin_days = 1\npoints = 100"
    )
    workspace = world.simulated_workspace(
        tmp_path, source, set(days_from(day - 4 * DAY, day + DAY)), tmp_path / "kind.toml"
    )
    before = [training.fit_day(workspace, d).files for d in (day, day + DAY)]
    for path in tmp_path.glob("*/day=*/part.parquet"):
        rows = pd.read_parquet(path, partitioning=None)
        numbers = rows.select_dtypes(float).columns
        # The truth is changed on all days, since training must never read it.
        later = (rows.time >= pd.Timestamp(start_of(day), unit="s", tz="UTC")) | (
            "true_states" in path.parts
        )
        rows.loc[later, numbers] *= 1.002
        rows.to_parquet(path)
    assert training.fit_day(workspace, day).files == before[0]
    assert training.fit_day(workspace, day + DAY).files != before[1]


def test_a_days_first_price_comes_from_the_file_before(workspace):
    midnight = pd.Timestamp(DAYS[1], tz=NEW_YORK)
    before = (
        workspace.lake.read("prices", DAYS[0])
        .to_pandas()
        .query("time == @midnight and zone == 'WEST'")
    )
    seconds = frames.times(workspace.lake, "readings", DAYS[1])
    auxiliary = frames.day_auxiliary(workspace.lake, DAYS[1], seconds)
    assert len(auxiliary) == 276 and auxiliary.lbmp_WEST[midnight] == before.lbmp.item()
    assert auxiliary.notna().all(axis=None)


def test_the_nightly_run_owes_recent_days_and_reports_older_gaps(tmp_path):
    workspace, outcome = Workspace(Lake.open(tmp_path, create=True), load_settings()), Outcome()
    assert catch_up(workspace, date(2018, 3, 1), None, outcome) == [date(2018, 3, 1)]
    workspace.lake.write(
        "metrics", date(2018, 3, 2), pa.table({"a": [1]}), Provenance("", {"parts": []})
    )
    assert catch_up(workspace, date(2018, 3, 20), None, outcome) == days_from(
        date(2018, 3, 7), date(2018, 3, 20)
    )
    assert [line.split("`")[1].split(" --lake")[0] for line in outcome.warnings] == [
        "resest backfill --start 2018-03-01 --end 2018-03-01",
        "resest backfill --start 2018-03-03 --end 2018-03-06",
    ]


@pytest.mark.parametrize(("hour", "behind"), [(5, False), (6, True)])
def test_a_lake_is_behind_once_yesterday_is_due(backfilled, hour, behind):
    now = datetime(2018, 3, 13, hour, 30, tzinfo=NEW_YORK)
    found = lake_status(Lake.open(backfilled), load_settings().nightly, now)
    assert bool(found.behind) == behind and found.champion["age_days"] == 2


def test_a_lake_with_only_part_of_yesterday_is_behind(lake):
    stored = Lake.open(lake)
    provenance = replace(stored.provenance("prices", DAYS[1]), complete=False)
    stored.write("prices", DAYS[1], stored.read("prices", DAYS[1]), provenance)
    found = lake_status(stored, load_settings().nightly, datetime(2018, 3, 12, 9, tzinfo=NEW_YORK))
    assert found.behind == ["prices is absent or incomplete for 2018-03-11"]


def test_stored_readings_outlive_their_exports_and_a_bad_file_stops_no_other(tmp_path):
    (folder := tmp_path / "exports").mkdir()
    (folder / "meters.csv").write_text(
        "meter,measurement_type,element_type,element,std_dev\nv,v,bus,0,1"
    )
    (tmp_path / "own.toml").write_text(
        "grid.meters = 'exports/meters.csv'\nreadings.folder = 'exports'"
    )
    workspace = Workspace(
        Lake.open(tmp_path / "lake", create=True), load_settings(tmp_path / "own.toml")
    )
    workspace.prepare_model()
    (folder / "a.csv").write_text("time,v\n2018-03-10T12:00Z,1\n2018-03-10T13:00Z,2")
    assert not exports.import_days(workspace, DAYS).failures
    (folder / "a.csv").write_text("rubbish")
    (folder / "b.csv").write_text("time,v\n2018-03-10T13:00Z,3\n2018-03-10T14:00Z,4")
    assert len(exports.import_days(workspace, DAYS).failures) == 1
    assert workspace.lake.read("readings", DAYS[0])["v"].to_pylist() == [1, 3, 4]
    assert not exports.import_days(workspace, DAYS).done
