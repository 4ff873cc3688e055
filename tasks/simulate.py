"""The tasks that make readings: `simulate` with the twin, or `import` from a user's exports."""

from datetime import date

from prefect import get_run_logger

from resest.tasks.compute import simulation
from resest.tasks.outcome import Outcome, PartlyFailed
from resest.tasks.readers import exports
from resest.tasks.step import WORKER_RETRIES, compute, step
from resest.tasks.workspace import Workspace


@step("simulate", "simulate {day}", WORKER_RETRIES)
def simulate(workspace: Workspace, day: date) -> Outcome:
    """Turn a day's zonal loads into the lake's `readings` and `true_states`."""
    return compute(simulation.simulate_day, workspace, day)


@step("import", "import the exports")
def import_exports(workspace: Workspace, days: list[date]) -> Outcome:
    """Store these days' readings from `readings.folder`. A bad file fails it, after the rest."""
    outcome, logger = exports.import_days(workspace, days), get_run_logger()
    folder = workspace.settings.readings.folder
    logger.info("Read %s; %s", folder, outcome.counts() or "nothing new")
    for warning in outcome.warnings:
        logger.warning("%s", warning)
    if outcome.failures:
        raise PartlyFailed(outcome)
    return outcome
