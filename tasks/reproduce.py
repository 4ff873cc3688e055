"""The task `trials`, of the flow that reproduces the paper's experiments."""

from datetime import date

from resest.tasks.compute import trials
from resest.tasks.step import WORKER_RETRIES, compute, step
from resest.tasks.workspace import Workspace


@step("trials", "trials of {job.day}", WORKER_RETRIES)
def run_trials(workspace: Workspace, job: trials.TrialDay) -> date:
    """Run one day's share of the trials, and keep the results in the lake."""
    return compute(trials.run_day, workspace, job)
