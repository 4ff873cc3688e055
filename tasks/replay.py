"""The task `replay`, and the two that talk to MLflow for it: `load-prior` and `log-metrics`."""

from datetime import date
from typing import TYPE_CHECKING

from prefect import get_run_logger

from resest.tasks.compute import estimation
from resest.tasks.step import MLFLOW_RETRIES, WORKER_RETRIES, compute, step
from resest.tasks.workspace import Workspace
from resest_core.errors import InputError

if TYPE_CHECKING:
    from resest.tasks.tracking.registry import Registry, Version


@step("load-prior", "load the prior for {day}", MLFLOW_RETRIES)
def load_prior(registry: "Registry", day: date, version: "Version | None") -> dict[str, bytes]:
    """The files of the version that serves a day. It fails if none does."""
    if version is None:
        raise InputError(f"no accepted prior; run `resest train --day {day}`")
    files, name = registry.files(version), registry.model_name
    get_run_logger().info("%s version %d, trained for %s", name, version.number, version.day)
    return files


@step("replay", "replay {job.day}", WORKER_RETRIES)
def replay(workspace: Workspace, job: estimation.ReplayJob) -> date:
    """Estimate a day under each of the job's scenarios, score it, and write the result tables."""
    return compute(estimation.replay_day, workspace, job)


@step("log-metrics", "log the metrics of {day}", MLFLOW_RETRIES)
def log_metrics(registry: "Registry", day: date) -> None:
    """Copy a day's metrics from the lake into an MLflow run."""
    from resest.tasks.tracking.replays import log_replay  # a Dask worker needs no MLflow

    log_replay(registry, day)
    get_run_logger().info("MLflow has the metrics of %s", day)
