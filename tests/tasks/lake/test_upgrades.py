"""A lake meets a later resest: other algorithms, settings, columns and tables."""

import json
import shlex
import stat
from datetime import datetime, time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pytest
from pydantic import Field, create_model

from resest import flows
from resest.conf.settings import Estimation, load_settings
from resest.flows import pipeline
from resest.tasks.compute import estimation, simulation, training
from resest.tasks.compute.evaluation import Evaluation
from resest.tasks.days import DAY, NEW_YORK
from resest.tasks.lake import access, catalogue, fingerprints, frames
from resest.tasks.lake.partitions import MARKER, Lake
from resest.tasks.lake.schemas import RESULT_TABLES, SCHEMAS
from resest.tasks.lake.totals import read_days
from resest.tasks.tracking.registry import Registry
from resest.tasks.workspace import Workspace
from resest_core.estimators import ESTIMATORS
from resest_core.priors import storage
from resest_core.priors.kinds import PRIORS
from resest_core.versions import VERSIONS
from tests import world
from tests.released import use
from tests.world import DAYS, SMALL

BOTH = [str(day) for day in DAYS]


def status(root):
    return json.loads(use.command("status", "--json", "--lake", root, "--config", SMALL))


def written(root, table="*"):
    paths = [path for day in DAYS for path in root.glob(f"{table}/day={day}/*")]
    return {path: path.stat().st_mtime_ns for path in paths}


def backfill(root, source, days=DAYS, **more):
    return flows.backfill(*days, str(source), lake=str(root), config=SMALL, workers=1, **more).done


@pytest.fixture
def raise_version(monkeypatch):
    return lambda name, by=1: monkeypatch.setitem(VERSIONS, name, VERSIONS[name] + by)


@pytest.fixture
def replayed(monkeypatch):
    """The days and pairs that are estimated from here on."""
    real, seen = estimation.replay_day, []

    def noted(workspace, job):
        seen.extend((job.day, *pair) for pair in job.recipes)
        return real(workspace, job)

    monkeypatch.setattr(estimation, "replay_day", noted)
    return seen


def test_every_estimator_and_prior_has_a_version():
    names = {f"estimator/{name}" for name in ESTIMATORS} | {f"prior/{kind}" for kind in PRIORS}
    assert names <= VERSIONS.keys()


@pytest.mark.parametrize(
    "path", sorted(use.HERE.glob("*/surface.json")), ids=lambda p: p.parent.name
)
def test_a_released_lake_is_current_under_a_later_prior_format(path, tmp_path, monkeypatch):
    root = use.unpack(path.parent.name, tmp_path) / "lake"
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    workspace = Workspace(Lake.open(root), load_settings(tmp_path / "settings.toml"))
    held, registry = (
        catalogue.Catalogue(workspace.lake),
        Registry(world.tracking(root), "calibrated"),
    )
    days = workspace.lake.days("metrics")
    assert len(days) == 2
    for day in days:
        version = registry.current(day, training.recipe(workspace, held, day))
        assert version.provenance == workspace.lake.provenance(
            "priors", day
        ) and not simulation.is_due(workspace, day)
        assert catalogue.provenance_of(held.recipes(day)) == workspace.lake.provenance(
            "metrics", day
        )
        assert estimation.due(workspace, held, day, list(held.recipes(day)), version, False) == {}


def test_a_new_setting_counts_only_off_its_default_and_a_fields_name_never(monkeypatch):
    settings = load_settings()
    before, values = fingerprints.section(settings, "estimation"), settings.estimation.model_dump()
    fields = {name: (object, ...) for name in reversed(Estimation.model_fields) if name != "tau"}
    later = create_model("Later", renamed=(float, Field(alias="tau")), memory=(int, 3), **fields)
    monkeypatch.setitem(fingerprints._defaults(), "estimation", values | {"memory": 3})

    def counted(**more):
        changed = settings.model_copy(update={"estimation": later(**values, **more)})
        return repr(fingerprints.section(changed, "estimation"))

    assert counted() == repr(before) != counted(memory=4)


def test_only_a_backfill_redoes_an_older_estimator_and_only_that(
    lake, backfilled, source, tmp_path, monkeypatch, raise_version, replayed
):
    """The later resest also has another column and another table."""
    raise_version("estimator/bayes")
    monkeypatch.setitem(
        SCHEMAS, "metrics", SCHEMAS["metrics"].insert(3, pa.field("new", pa.int64()))
    )
    monkeypatch.setitem(SCHEMAS, "later", SCHEMAS["intervals"])
    monkeypatch.setattr(Evaluation, "_later", Evaluation._intervals, raising=False)
    for module in (catalogue, estimation):
        monkeypatch.setattr(module, "RESULT_TABLES", tuple({*RESULT_TABLES, "later"}))
    assert read_days(Lake(lake), "metrics", DAYS, ["new"], estimator="wls").new.isna().sum() == 4

    found, before = status(lake), written(lake)
    assert found["algorithms"]["older"] == {"results": {"estimator/bayes": BOTH}}
    (command,) = found["algorithms"]["commands"]
    assert shlex.split(command)[1:8] == [
        "backfill",
        "--start",
        BOTH[0],
        "--end",
        BOTH[1],
        "--lake",
        str(lake),
    ]
    assert found["stale"] == []
    text = use.command("status", "--lake", lake)
    assert "Made by an older estimator/bayes: the results of 2018-03-10 to 2018-03-11" in text

    (config := tmp_path / "nightly.toml").write_text(
        Path(SMALL).read_text().replace("http://127.0.0.1:9/", str(source))
    )
    night = datetime.combine(DAYS[1] + DAY, time(3, 30), NEW_YORK)
    monkeypatch.setattr(pipeline, "flow_run", SimpleNamespace(scheduled_start_time=night))
    flows.nightly(str(lake), str(config))
    flows.replay(*DAYS, None, ["wls"], str(lake), SMALL, workers=1)
    assert written(lake) == before and not replayed

    assert backfill(lake, source, estimators=["wls"])["priors current"] == 2
    assert replayed == [(day, name, "bayes") for day in DAYS for name in ("clean", "scaling:0.2")]
    now, then = pd.read_parquet(lake / "metrics"), pd.read_parquet(backfilled / "metrics")
    pd.testing.assert_frame_equal(now.drop(columns="new"), then)
    found = status(lake)
    assert not found["algorithms"]["older"] and not found["stale"]

    raise_version("estimator/bayes", -1)  # going back must not undo the later one's work
    assert status(lake)["algorithms"]["newer"] == {"results": {"estimator/bayes": BOTH}}
    assert backfill(lake, source)["days current"] == 2


def test_an_older_prior_or_twin_is_redone_with_what_follows_it(lake, source, raise_version):
    raise_version("prior/calibrated")
    assert status(lake)["algorithms"]["older"] == {"priors": {"prior/calibrated": BOTH}}
    flows.train(DAYS[0], str(lake), SMALL)
    older = status(lake)["algorithms"]["older"]
    assert older == {
        "priors": {"prior/calibrated": BOTH[1:]},
        "results": {"prior/calibrated": BOTH[:1]},
    }

    raise_version("twin")
    found, workspace = status(lake), Workspace(Lake(lake), load_settings(SMALL))
    assert len(found["algorithms"]["older"]["readings"]["twin"]) == 7 and not found["stale"]
    assert not simulation.is_due(workspace, DAYS[0])
    done = backfill(lake, source)
    assert [done[k] for k in ("days simulated", "priors accepted", "days replayed")] == [7, 2, 2]
    found = status(lake)
    assert not found["algorithms"]["older"] and not found["stale"]
    assert len(world.versions(lake)) == 5 and not simulation.is_due(workspace, DAYS[0], True)


def test_readings_from_before_a_grids_twin_was_narrowed_are_due(tmp_path, source, monkeypatch):
    (config := tmp_path / "grid.toml").write_text('grid.network = "case57"')
    day = DAYS[0]
    with monkeypatch.context() as earlier:
        earlier.setattr(simulation, "carried", lambda _, asked: asked)
        workspace = world.simulated_workspace(tmp_path / "lake", source, [day], str(config))
        assert not simulation.is_due(workspace, day)

    def stored_and_simulated_load():
        states = frames.true_states(workspace.lake, workspace.model, day)
        grid, flow = workspace.model.grid, workspace.model.power_flow
        stored = flow.setpoints(states)[:, grid.angle_index[grid.load_node[-1]]]
        return stored, simulation.bus_loads(workspace, day)[1][:, -1].real

    before, digest = stored_and_simulated_load(), workspace.lake.digest("readings", day)
    assert simulation.is_due(workspace, day)
    assert not simulation.simulate_day(workspace, day).warnings
    assert not simulation.is_due(workspace, day)
    assert workspace.lake.digest("readings", day) != digest
    after = stored_and_simulated_load()
    assert before[0] == pytest.approx(before[1]) and after[0] == pytest.approx(after[1])
    assert after[0].max() < before[0].max()


def test_a_new_lake_gets_a_secret_and_an_old_one_only_a_warning(tmp_path):
    Lake.open(tmp_path, create=True)
    assert stat.S_IMODE((tmp_path / access.SECRET).stat().st_mode) == 0o600
    assert status(tmp_path)["warnings"] == []
    (tmp_path / access.SECRET).unlink()
    Lake.open(tmp_path, create=True)
    assert "no login" in status(tmp_path)["warnings"][0]
    assert "run `resest secure --lake" in use.command("status", "--lake", tmp_path)


def test_the_demos_lake_is_not_behind_the_calendar(lake):
    Lake(lake).write_json(MARKER, Lake(lake).marker | {"synthetic": True})
    text = use.command("status", "--check", "--lake", lake)
    assert "Up to date." in text and "days old" not in text
