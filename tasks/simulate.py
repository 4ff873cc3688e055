"""The tasks that make readings: `simulate` with the twin, or `import` from a user's exports,
with `import-switching` for the topology that they were taken on.
"""

import warnings
from datetime import date
from pathlib import Path

from prefect import get_run_logger

from resest.tasks.compute import simulation
from resest.tasks.days import format_days
from resest.tasks.lake import switching
from resest.tasks.outcome import Outcome, PartlyFailed
from resest.tasks.readers import exports
from resest.tasks.readers.user_files import read_switching
from resest.tasks.step import WORKER_RETRIES, compute, step
from resest.tasks.workspace import Workspace
from resest_core.errors import InputWarning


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


@step("import-switching", "import the switching")
def import_switching(workspace: Workspace) -> Outcome:
    """Make the lake's `switching` agree with `readings.switching`, on every day of readings."""
    settings, grid, reported = workspace.settings.readings, workspace.model.grid, None
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        if settings.switching:
            reported = read_switching(Path(settings.switching), grid, settings.timezone)
    outcome, logger = Outcome(warnings=[str(w.message) for w in caught or ()]), get_run_logger()
    changed = switching.store(workspace.lake, grid, reported)
    outcome.done["days of switching stored"] += len(changed)
    logger.info("Days whose switching changed: %s", format_days(changed) or "none")
    for warning in outcome.warnings:
        logger.warning("%s", warning)
    return outcome
