"""What an operator sees in Prefect: the tasks' names, states, retries and logs, from its API."""

import os
import shutil
import signal
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import requests

from resest import flows
from resest.flows import pipeline
from resest.flows.runtime.servers import deliver_history
from resest.tasks.compute import estimation, simulation
from resest.tasks.compute.log import logger
from resest.tasks.days import DAY, days_from
from resest.tasks.nyiso.datasets import LOAD, PRICES
from resest.tasks.outcome import PartlyFailed
from resest.tasks.tracking.faults import TrackingUnavailable
from resest.tasks.tracking.registry import Registry
from tests import world
from tests.nyiso_site import serving, site_files
from tests.world import DAYS, SMALL


@dataclass
class TaskRun:
    task: str
    state: str
    attempts: int
    message: str
    log: str


@contextmanager
def task_runs(api):
    """Yields a dictionary, filled at the end with the task runs of the block's flow, by name."""

    def every(what, **body):
        rows = []
        while page := requests.post(
            f"{api}/{what}/filter", json=body | {"offset": len(rows)}
        ).json():
            rows += page
        return rows

    found, before = {}, {run["id"] for run in every("flow_runs")}
    yield found
    deliver_history()
    (flow_run,) = {run["id"] for run in every("flow_runs")} - before
    mine = {"flow_run_id": {"any_": [flow_run]}}
    for _ in range(300):  # the server records task runs from a queue of events
        logs, runs = every("logs", logs=mine), every("task_runs", task_runs=mine)
        ended = {run["id"] for run in runs if run["state_type"] in ("COMPLETED", "FAILED")}
        if ended >= {log["task_run_id"] for log in logs} - {None}:
            break
        time.sleep(0.2)
    for run in runs:
        log = "\n".join(line["message"] for line in logs if line["task_run_id"] == run["id"])
        task, state = run["task_key"].rpartition("-")[0], run["state"]
        found[run["name"]] = TaskRun(task, state["type"], run["run_count"], state["message"], log)


def failed(runs):
    return {name: run.attempts for name, run in runs.items() if run.state != "COMPLETED"}


def test_a_failed_download_shows_as_failed_and_the_other_day_goes_on(tmp_path, prefect_url):
    lost, flaky = LOAD.daily(DAYS[1]), PRICES.daily(DAYS[0])
    files = site_files(days_from(DAYS[0] - 5 * DAY, DAYS[1]), monthly=False)
    with serving(files) as site, task_runs(prefect_url) as runs:
        site.faults.update({lost: [503] * 9, flaky: ["cut"]})
        with pytest.raises(PartlyFailed, match="HTTP 503, 2 times") as failure:
            flows.backfill(*DAYS, site.url, ["clean"], ["wls"], str(tmp_path), SMALL, workers=2)
    assert failure.value.outcome.done["days replayed"] == 1
    assert failed(runs) == {f"fetch {lost}": 2} and site.requests.count(lost) == 2
    assert f"{site.url}{lost}: HTTP 503, 2 times" in runs[f"fetch {lost}"].message
    assert runs[f"fetch {flaky}"].attempts == 2
    assert Counter(run.task for run in runs.values()) == {
        **{"fetch": 3 + 21, "store": 20, "simulate": 6, "train": 2, "register": 2},
        **{"load_prior": 1, "replay": 1, "log_metrics": 1},
    }
    for name, line in {
        f"fetch {flaky}": f"Downloaded {site.url}{flaky}: {len(files[flaky])} bytes",
        f"fetch {LOAD.monthly(DAYS[0])}": "The site has no",
        "store 20180310pal.csv": "days of load stored: 1",
        "simulate 2018-03-10": "Simulated 288 of 288 intervals, for 109 meters",
        "train 2018-03-10": "Fitting a calibrated prior to 2018-03-05 to 2018-03-09",
        "register 2018-03-11": "resest-prior version 2: accepted",
        "replay 2018-03-10": "clean, wls: 288 intervals",
    }.items():
        assert runs[name].log.count(line) == 1, name


def test_a_needed_file_that_is_absent_or_unreadable_fails_without_a_retry(tmp_path, prefect_url):
    files = site_files(DAYS[:1], monthly=False) | {PRICES.daily(DAYS[0]): b"a,b\n1,2\n"}
    del files[LOAD.daily(DAYS[0])]
    with serving(files) as site, task_runs(prefect_url) as runs, pytest.raises(PartlyFailed):
        flows.ingest(DAYS[0], DAYS[0], site.url, str(tmp_path), SMALL)
    assert failed(runs) == {"fetch pal/20180310pal.csv": 1, "store 20180310realtime_zone.csv": 1}


def test_a_lost_worker_is_retried_and_a_fault_in_a_day_is_not(
    lake, prefect_url, tmp_path, monkeypatch
):
    killed = tmp_path / "killed"

    def dies_once(workspace, day):  # it is sent to a worker process, whose module is not patched
        if day == DAYS[1] and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return simulation.simulate_day(workspace, day)

    def fails_on_the_first_day(workspace, job):
        logger.warning("in process %d", os.getpid())
        return 1 / 0 if job.day == DAYS[0] else estimation.replay_day(workspace, job)

    monkeypatch.setattr(simulation, "simulate_day", dies_once)
    monkeypatch.setattr(estimation, "replay_day", fails_on_the_first_day)
    for day in DAYS:
        shutil.rmtree(lake / "true_states" / f"day={day}")
    with task_runs(prefect_url) as runs, pytest.raises(PartlyFailed, match="ZeroDivisionError"):
        flows.replay(*DAYS, ["clean"], ["prior-only"], str(lake), SMALL, workers=2)
    assert failed(runs) == {"replay 2018-03-10": 1} and runs["simulate 2018-03-11"].attempts == 2
    log = runs["replay 2018-03-10"].log
    assert "in process " in log and f"in process {os.getpid()}\n" not in log
    assert ", in fails_on_the_first_day" in log, "the worker's traceback"
    assert "clean, prior-only: 276 intervals" in runs["replay 2018-03-11"].log


def test_a_day_without_a_prior_shows_as_failed(lake, prefect_url):
    with task_runs(prefect_url) as runs, pytest.raises(PartlyFailed):
        flows.replay("2018-03-09", "2018-03-09", ["clean"], ["bayes"], str(lake), SMALL, workers=1)
    assert failed(runs) == {"load the prior for 2018-03-09": 1}


def test_a_night_retries_mlflow_and_writes_the_report(
    lake, example_folder, prefect_url, monkeypatch
):
    real, faults = Registry._create_model, [TrackingUnavailable("MLflow does not answer")]

    def fails_once(registry):
        if faults:
            raise faults.pop()
        real(registry)

    monkeypatch.setattr(Registry, "_create_model", fails_once)
    night = datetime(2018, 3, 12, 7, 30, tzinfo=UTC)
    monkeypatch.setattr(pipeline, "flow_run", SimpleNamespace(scheduled_start_time=night))
    with task_runs(prefect_url) as runs:
        world.run_example(flows.nightly)
    assert not failed(runs) and runs["register 2018-03-12"].attempts == 2
    assert world.versions(lake)[2:] == [(3, "2018-03-12", "true")]
    assert f"Wrote {lake / 'report.html'}" in runs["report 2018-03-10 to 2018-03-11"].log
