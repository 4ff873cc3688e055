"""The commands, as a user types them."""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from numba.core.caching import UserProvidedCacheLocator

from resest import flows
from resest.flows import cli
from resest.tasks.days import DAY, days_from
from resest.tasks.lake import frames
from resest_core.linalg.jit import cache_folder
from tests import world
from tests.exports import meter_table, voltages
from tests.world import DAYS, ROOT

SPAN = "--start 2018-02-01 --end 2018-02-02"


@pytest.fixture
def resest(capsys, monkeypatch, tmp_path):
    """Run a command in this process. It suits those that start no flow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.entry, "_set_up_process", lambda verbose: None)

    def run(line, *more, status=0):
        try:
            code = cli.main([*shlex.split(line), *map(str, more)])
        except SystemExit as stop:
            code = stop.code
        output = "".join(capsys.readouterr())
        assert code == status, output
        return output

    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("backfill --start 2018-02-30 --end 2018-03-01", "'2018-02-30' is not a day"),
        ("backfill --start 2018-02-02 --end 2018-02-01", "is before --start"),
        ("backfill --start 2018-02-02 --end 2999-01-01", "in the future"),
        (f"backfill {SPAN} --scenario sensor-bias:30", "a share from 0 to 1"),
        (f"backfill {SPAN} --estimator kalman", "unknown estimator 'kalman'"),
        (f"backfill {SPAN} --source nowhere", "nowhere: no such file"),
        (f"backfill {SPAN} --config none.toml", "none.toml: cannot be read"),
        (f"backfill {SPAN} --workers 0", "above zero"),
        ("ingest", "give --start and --end"),
        ("ingest --start 2018-02-01", "give both"),
        ("train --day 2018-02-01", "run `resest ingest`"),
        ("estimate --model . --readings r.csv --out o", "`resest fit`"),
    ],
)
def test_wrong_use_is_named_and_makes_no_lake(resest, tmp_path, line, message):
    assert message in resest(line, status=2)
    assert not list(tmp_path.iterdir())


def test_status(resest, lake):
    shutil.rmtree(lake / "load" / "day=2018-03-07")
    text = resest("status --lake", lake)
    assert "Gaps in load: 2018-03-07" in text and "Champion: version 2, for 2018-03-11" in text
    status = json.loads(resest("status --json --check --lake", lake, status=1))
    assert status["tables"]["metrics"]["days"] == 2 and status["last_run"]["state"] == "done"
    assert "No lake" in resest("status --check", status=1)


def test_a_reader_that_stops_reading_gets_no_complaint(lake):
    command = [world.RESEST, "status", "--lake", lake]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_analyze_uses_the_lakes_champion(resest, lake):
    found = json.loads(resest("analyze --json --lake", lake))
    assert found["decoding"]["gamma"]["1"]["upper"] == pytest.approx(0.345, abs=5e-4)
    assert len(found["permitted_error"]["vm_pu"]) == 14
    assert len(found["unnoticed_error"]["tve_percent"]) == 14
    assert "needs a prior" in resest("analyze --grid case4gs --lake", lake)


def test_fit_and_estimate_on_files_that_pandapower_alone_made(resest, export, tmp_path):
    for name in ("grid.json", "meters.csv", "history.csv", "auxiliary.csv"):
        shutil.copy(export.folder / name, tmp_path)
    export.readings.to_parquet(tmp_path / "now.parquet")
    resest(
        "fit --grid grid.json --meters meters.csv --readings history.csv "
        "--auxiliary auxiliary.csv --out model"
    )
    resest("estimate --model model --readings now.parquet --auxiliary auxiliary.csv --out out")
    states, detections = (
        pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("states", "detections")
    )
    assert list(states)[:5] == ["time", "bus", "vm_pu", "va_degree", "status"]
    assert list(detections) == ["time", "meter", "flagged", "score"]
    errors = np.abs(voltages(states).reshape(export.truth.shape) / export.truth - 1).max(axis=1)
    flagged, false = detections.flagged.to_numpy(), export.false.ravel()
    assert (errors <= 0.01).mean() >= 0.95 and 2 * (flagged & false).sum() / (
        flagged.sum() + false.sum()
    ) >= 0.95
    assert not (tmp_path / "data_lake").exists()


def test_exports_feed_the_pipeline_and_meter_names_stay_text(
    resest, workspace, source, tmp_path, prefect_url, page
):
    hostile = ["<script>document.title='ran'</script>", "=1+1", "$\\oops$"]
    meters = workspace.model.meters
    names = [*hostile, *meters.name[3:]]
    columns = (
        names,
        meters.quantity,
        meters.element_type,
        meters.element,
        meters.side,
        meters.std_dev,
    )
    pd.DataFrame(dict(zip(meter_table(pn.case14()), columns, strict=True))).to_csv(
        "meters.csv", index=False
    )
    seconds, values = frames.readings(
        workspace.lake, workspace.model, days_from(DAYS[0] - 8 * DAY, DAYS[0])
    )
    values[-30:, :3] += 40
    table = pd.DataFrame(values, pd.to_datetime(seconds, unit="s", utc=True).rename("time"), names)
    (tmp_path / "exports").mkdir()
    table[:-400].to_parquet("exports/old.parquet")
    table[-500:].to_csv("exports/new.csv", sep=";", decimal=",")
    Path("own.toml").write_text("grid.meters = 'meters.csv'\nreadings.folder = 'exports'")
    outcome = flows.backfill(
        DAYS[0], DAYS[0], str(source), None, ["bayes"], "own", "own.toml", workers=1
    )
    attack = ["Suspect data from 3 meters", f"{DAYS[0]} 21:30 to 23:55"]
    assert attack in [row[:2] for row in outcome.tables[-1][1]]

    metrics, detections = (pd.read_parquet(f"own/{name}") for name in ("metrics", "detections"))
    assert metrics.alarms.item() >= 30 and metrics.success_rate.isna().all()
    assert detections.attacked.isna().all() and not Path("own/true_states").exists()
    resest(f"report --start {DAYS[0]} --end {DAYS[0]} --out report.html --lake own")
    with page() as (tab, _):
        tab.goto((tmp_path / "report.html").as_uri())
        assert tab.title().startswith("resest") and tab.locator("script").count() == 0
        told = tab.locator(".incident", has_text=attack[0])
        assert all(text in told.inner_text() for text in (*attack, *hostile, "It had not ended"))
        assert told.locator("img").count() == 4 and "healthy" in tab.inner_text(".answers")
        assert tab.locator(".notice").count() == 0
        tab.set_viewport_size({"width": 360, "height": 740})
        assert tab.evaluate("document.documentElement.scrollWidth") == 360


def test_the_report_needs_no_network_and_opens_with_the_answers(resest, backfilled, tmp_path, page):
    resest(
        f"report --start {DAYS[0] - DAY} --end {DAYS[1]} --out out/report.html --lake", backfilled
    )
    with page() as (tab, outside):
        tab.goto((tmp_path / "out" / "report.html").as_uri())
        answers = tab.locator(".answer").all_inner_texts()
        assert "12 of 12 simulated attacks" in answers[0] and "2 of 2 were accepted" in answers[2]
        drawn = tab.evaluate("[...document.images].filter(i => i.naturalWidth).map(i => i.id)")
        assert drawn == ["bus", "meters", "diagram", "curves", "health"]
        assert "2018-03-09" in tab.inner_text("#gaps") and not outside
    assert "run `resest backfill" in resest(
        f"report {SPAN} --out r.html --lake", backfilled, status=2
    )


def test_the_demo_runs_from_a_wheel_in_an_empty_folder(
    resest, tmp_path, source, backfilled, prefect_url
):
    tree, empty, site = tmp_path / "tree", tmp_path / "empty", tmp_path / "site"
    shutil.copytree(
        ROOT,
        tree,
        ignore=shutil.ignore_patterns(".*", "data_lake", "build", "*.egg-info", "__pycache__"),
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", tree],
        check=True,
        capture_output=True,
    )
    shutil.unpack_archive(next(tree.glob("dist/*.whl")), site, "zip")
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"resest", "resest_core"}
    empty.mkdir()
    # Compiling the kernels again would take a minute. Numba files them by their folder's path.
    for room in (ROOT / "resest_core").glob("**/__init__.py"):
        ours, theirs = map(
            UserProvidedCacheLocator.get_suitable_cache_subpath,
            (room, site / room.relative_to(ROOT)),
        )
        if (cache_folder() / ours).exists():
            copy = site / "resest_core" / "__pycache__" / cache_folder().name / theirs
            shutil.copytree(cache_folder() / ours, copy)
    installed = {"cwd": empty, "env": {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": ""}}
    # The core's tests hold `bayes` to these attacks, which are slow to replay with it.
    config = tmp_path / "demo.toml"
    config.write_text(Path(world.SMALL).read_text().replace('["bayes", "wls"]', '["wls"]'))
    output = world.run("demo", "--workers", 1, "--config", config, prefect=prefect_url, **installed)
    assert "synthetic" in output and re.search(r"\nwls +100\.0", output)
    assert list(site.rglob("demo.*.pyc")), "the wheel's own code must be what ran"
    demo = empty / "data_lake" / "demo"
    assert [path.name for path in empty.iterdir()] == ["data_lake"] and (
        demo / "report.html"
    ).exists()

    assert "synthetic data" in resest("ingest --lake", demo, "--source", source, status=2)
    assert "synthetic files" in resest("ingest --source", demo / "source", status=2)
    assert "holds real data" in resest("demo --lake", backfilled, status=2)

    process = world.start("ui", "--lake", demo, **installed)
    assert process.stdout.readline().startswith("MLflow UI: http://127.0.0.1:")
    process.send_signal(signal.SIGINT)
    world.finish(process)
    assert not world.processes_under(demo)
