"""`resest fit` and `resest estimate`: a user's own files, with no server and no lake."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from resest.conf.settings import Readings, load_settings
from resest.flows.runtime.arguments import out_folder
from resest.flows.runtime.console import err, out
from resest.tasks.readers.user_files import read_meters, read_switching, read_timed, write_csv
from resest.tasks.workspace import options
from resest_core.api import clock
from resest_core.api.no_history import estimate_without_history, method_without_history
from resest_core.api.results import Estimates
from resest_core.api.series import estimate_table, fit_model
from resest_core.errors import InputError, InputWarning, listing
from resest_core.estimators import estimator_named
from resest_core.estimators.base import EstimatorOptions, Status
from resest_core.grid.grid import Grid
from resest_core.grid.switching import Switching
from resest_core.identification.findings import broken_parts
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.storage import FINDINGS, load_prior, save_prior
from resest_core.priors.training import PriorOptions

_LARGEST = 5  # findings that the summary spells out


def fit(given: Namespace) -> int:
    settings, folder = load_settings(given.config), out_folder(given.out)
    with warnings_printed():
        model = _model(given)
        readings, auxiliary, switching = _tables(given, settings.readings, model.grid)
        timezone = given.timezone or settings.readings.timezone
        prior_options = options(PriorOptions, settings.prior)
        prior_options = replace(prior_options, as_stated=given.as_stated or prior_options.as_stated)
        trained = fit_model(
            model, readings, auxiliary, prior_options, timezone, given.readings, switching
        )
        for message in broken_parts(trained.prior.findings[_LARGEST:]):
            warnings.warn(message, InputWarning, stacklevel=1)
    save_prior(trained.prior, folder)
    out.print(
        f"Fitted on {trained.snapshots} snapshots of {len(model.meters)} meters at "
        f"{len(model.grid.buses)} buses, with {len(trained.prior.columns)} auxiliary columns.\n"
        f"Checked: {trained.verdict}.\n{_findings(trained.prior.findings, folder)}\n"
        f"Saved in {folder}"
    )
    return 0


def _findings(table: pd.DataFrame, folder: Path) -> str:
    if table.empty:
        return "Findings: none."
    some = f" The largest {_LARGEST}:" * (len(table) > _LARGEST)
    lines = [
        f"  {one.message}" + " (not applied)" * (not one.applied and "not appl" not in one.message)
        for one in table[:_LARGEST].itertuples()
    ]
    count = f"Findings: {len(table)}, of which {table.applied.sum()} applied"
    return "\n".join([f"{count}; all are in {folder / FINDINGS}.{some}", *lines])


def estimate(given: Namespace) -> int:
    settings, folder = load_settings(given.config), out_folder(given.out)
    _check_model_or_grid(given)
    method = (estimator_named if given.model else method_without_history)(given.estimator)
    with warnings_printed():
        prior = load_prior(given.model) if given.model else None
        model = prior.model if prior else _model(given)
        readings, auxiliary, switching = _tables(given, settings.readings, model.grid)
        chosen = options(EstimatorOptions, settings.estimation)
        chosen = replace(chosen, events=given.events or chosen.events)
        asked = readings, auxiliary, given.estimator, chosen, given.readings, switching
        found = estimate_table(prior, *asked) if prior else estimate_without_history(model, *asked)
    around = ", on a wide prior around the base case" if method.uses_prior and not prior else ""
    for name in ("states", "detections", "alarms", "events"):
        write_csv(folder / f"{name}.csv", getattr(found, name))
    statuses = found.alarms.status.value_counts()
    flags = found.detections.meter[found.detections.flagged].value_counts()
    out.print(
        f"Estimated {len(found.alarms)} snapshots with {given.estimator}{around}: "
        f"{listing(f'{count} {status}' for status, count in statuses.items())}.\n"
        f"Alarms: {found.alarms.alarm.sum()}. Flagged readings: {flags.sum()}"
        + (f", most often {listing(flags.index[:5])}." if len(flags) else ".")
        + f"\n{_what_happened(found)}"
        + f"\nWrote states.csv, detections.csv, alarms.csv and events.csv in {folder}"
    )
    if failed := [status for status in statuses.index if Status(status).failed]:
        helps = given.estimator != "bayes" and failed != [Status.UNSUPPLIED]
        fix = "; --estimator bayes copes with more" if helps else ""
        err.print(f"failed: {statuses[failed].sum()} snapshots are {' or '.join(failed)}{fix}")
    return 1 if failed else 0


def _check_model_or_grid(given: Namespace) -> None:
    if given.model and (given.grid or given.meters):
        raise InputError(
            "--model holds its own grid and meters; leave out --grid and --meters, or leave out "
            "--model to estimate with no history"
        )
    if not given.model and not (given.grid and given.meters):
        raise InputError(
            "give --model, a folder that `resest fit` wrote; or, with no history, both --grid and "
            "--meters"
        )


def _model(given: Namespace) -> MeasurementModel:
    from resest.tasks.readers.grid_file import load_grid  # a saved prior needs no pandapower

    grid = load_grid(given.grid)
    return MeasurementModel(grid, read_meters(Path(given.meters), grid))


def _what_happened(found: Estimates) -> str:
    """The events that stood longest come first."""
    lasted = found.events.value_counts(["kind", "element_type", "element"])
    events = [
        f"{kind} at {element_type} {element} in {count} snapshot{'s' * (count > 1)}"
        for (kind, element_type, element), count in lasted.items()
    ]
    unsupplied = sorted(set(found.states.bus[found.states.status == Status.UNSUPPLIED]))
    return (
        f"Events: {listing(events, 3) or 'none'}. "
        f"Unconfirmed snapshots: {(found.alarms.status == Status.UNCONFIRMED).sum()}. "
        f"Unsupplied buses: {listing(unsupplied) or 'none'}."
    )


def _tables(
    given: Namespace, defaults: Readings, grid: Grid
) -> tuple[pd.DataFrame, pd.DataFrame, Switching | None]:
    """The readings, the auxiliary data and the switching."""
    if timezone := given.timezone or defaults.timezone:
        clock.zone_named(timezone)
    switching = given.switching or defaults.switching
    return (
        read_timed(Path(given.readings), timezone),
        read_timed(Path(given.auxiliary), timezone) if given.auxiliary else pd.DataFrame(),
        read_switching(Path(switching), grid, timezone) if switching else None,
    )


@contextmanager
def warnings_printed() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            yield
        finally:
            for warning in caught or ():
                err.print(f"warning: {warning.message}", style="yellow")
