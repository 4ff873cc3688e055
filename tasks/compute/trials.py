"""One day's trials of the paper's experiments. Each day is kept, so that a run can be resumed."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd

from resest.tasks.compute.estimation import load_context
from resest.tasks.compute.log import logger
from resest.tasks.compute.training import load_history
from resest.tasks.lake import frames
from resest.tasks.lake.catalogue import Catalogue
from resest.tasks.lake.fingerprints import Record, extended, section
from resest.tasks.lake.partitions import replace_file
from resest.tasks.workspace import Workspace, options
from resest_core import versions
from resest_core.digests import digest
from resest_core.estimators.base import EstimatorOptions
from resest_core.evaluation import experiments
from resest_core.priors.paper.prior import PaperPrior


@dataclass(frozen=True)
class TrialDay:
    day: date
    trials: list[experiments.Trial]
    extra: list[str]
    path: Path


def plan_days(
    workspace: Workspace, days: Sequence[date], trials: int, extra: list[str]
) -> list[TrialDay]:
    """A day's file is named for all that its results depend on."""
    lake, settings, catalogue = workspace.lake, workspace.settings, Catalogue(workspace.lake)
    sizes = [len(frames.times(lake, "readings", day)) for day in days]
    planned = experiments.plan(sizes, trials, workspace.model.grid.n_states, settings.seed)
    shared = extra, settings.seed, section(settings, "estimation"), settings.prior.points
    estimators = [f"estimator/{name}" for name in (*experiments.PAPER_ESTIMATORS, *extra)]
    algorithms = versions.installed("attacks", "prior/paper", "scoring", *estimators)
    jobs = []
    for day, todo in zip(days, planned, strict=True):
        listed = [
            Record("Trial", experiment=t.experiment, level=t.level, number=t.number, row=t.row)
            for t in todo
        ]
        data = catalogue.behind_results(day, settings.prior.window_days)
        name = extended(digest(listed, shared, data), algorithms)
        jobs.append(TrialDay(day, todo, extra, lake.root / "trials" / f"{day}-{name}.parquet"))
    return [job for job in jobs if job.trials]


def run_day(workspace: Workspace, job: TrialDay) -> date:
    """Always with the paper's prior, whatever kind the lake's registry holds."""
    settings = workspace.settings
    prior = PaperPrior.fit(load_history(workspace, job.day, "paper").history, settings.prior.points)
    chosen = options(EstimatorOptions, settings.estimation)
    context = load_context(workspace, job.day, prior)
    results = experiments.run_trials(context, job.trials, job.extra, chosen, settings.seed)
    logger.info("Ran %d trials", len(job.trials))
    buffer = io.BytesIO()
    pd.DataFrame(map(_row, results)).to_parquet(buffer)
    replace_file(job.path, buffer.getvalue())
    return job.day


def _row(result: experiments.TrialResult) -> dict[str, object]:
    return {
        "experiment": result.experiment,
        "level": result.level,
        "number": result.number,
        "seconds": result.seconds,
        "estimator": result.estimator,
        "tau": result.tau,
        "status": result.status,
        "tve": result.tve,
        "meters_attacked": result.meters_attacked,
        "targeted_error": result.targeted_error,
        "largest_error": result.largest_error,
    }


def gather(jobs: Sequence[TrialDay]) -> pd.DataFrame:
    trials = pd.concat([pd.read_parquet(job.path) for job in jobs], ignore_index=True)
    trials.insert(0, "time", pd.to_datetime(trials.pop("seconds"), unit="s", utc=True))
    return trials.sort_values(["experiment", "level", "number"], kind="stable", ignore_index=True)
