"""Fit a prior and estimate with it, on pandas tables."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from resest_core.api import clock, tables
from resest_core.errors import InputError, InputWarning, listing
from resest_core.estimators import estimator_named
from resest_core.estimators.base import EstimatorOptions
from resest_core.estimators.batch import EstimateBatch
from resest_core.identification.history import seconds_of
from resest_core.identification.screening import screened_history
from resest_core.linalg.statistics import evenly
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of
from resest_core.priors.base import Prior
from resest_core.priors.prediction import PriorPrediction
from resest_core.priors.training import PriorOptions, Trained, require_snapshots, train

_MOST_SNAPSHOTS = 20_000  # a longer history is thinned evenly


@dataclass(frozen=True, eq=False)
class Estimates:
    """Three tables: a row for each time and bus, for each time and meter, and for each time."""

    states: pd.DataFrame
    detections: pd.DataFrame
    alarms: pd.DataFrame


def fit_prior(
    net: Any,
    meters: pd.DataFrame,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame | None = None,
    *,
    timezone: str | None = None,
) -> Prior:
    """Learn what the `meters` of the pandapower network `net` should read.

    `readings` has `time` and a column for each meter; `auxiliary` has `time` and any numeric
    columns. `timezone` applies to times without an offset.
    """
    from resest_core.grid.from_pandapower import compile_grid  # pandapower is slow to import

    grid = compile_grid(net)
    model = MeasurementModel(grid, parse_meters(meters, grid))
    readings = tables.timed(readings, "readings", timezone)
    return fit_model(
        model, readings, _auxiliary(auxiliary, timezone), PriorOptions(), timezone
    ).prior


def estimate_series(
    prior: Prior,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame | None = None,
    *,
    estimator: str = "bayes",
    timezone: str | None = None,
) -> Estimates:
    """Estimate the state at each time in `readings`, on the grid that `prior` was fitted for."""
    readings, known = tables.timed(readings, "readings", timezone), _auxiliary(auxiliary, timezone)
    return estimate_table(prior, readings, known, estimator, EstimatorOptions())


def predict_readings(
    prior: Prior, auxiliary: pd.DataFrame, *, timezone: str | None = None
) -> pd.DataFrame:
    """At each time in `auxiliary`, each meter's expected reading and its `<meter>_std`."""
    table, model = tables.timed(auxiliary, "auxiliary", timezone), prior.model
    predictions, names = predictions_at(prior, table, table.index), model.meters.name.tolist()
    means, deviations = [b.mean for b in predictions], [b.deviation for b in predictions]
    values = np.hstack([model.to_meters(np.array(part)) for part in (means, deviations)])
    columns = names + [f"{name}_std" for name in names]
    return pd.DataFrame(values, index=table.index, columns=columns).reset_index()


def fit_model(
    model: MeasurementModel,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame,
    options: PriorOptions,
    timezone: str | None,
    source: str = "readings",
) -> Trained:
    """The tables are as `tables.timed` returns them. The calendar follows `timezone`."""
    readings = readings[~readings.index.floor("s").duplicated()]  # the prior counts in seconds
    readings = readings.iloc[evenly(len(readings), _MOST_SNAPSHOTS)]
    values = tables.meter_columns(readings, model.meters.name.tolist(), source)
    try:
        require_snapshots(len(values), len(values))
        known = tables.as_of(auxiliary, readings.index).tz_convert(
            clock.zone_named(timezone or "UTC")
        )
        history, findings = screened_history(model, known, values)
        if serious := [finding.message for finding in findings if finding.serious]:
            raise InputError(". ".join(serious))
        trained = train(history, options)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    notes = [finding.message for finding in findings]
    if unused := [name for name in auxiliary if name not in trained.prior.columns]:
        notes.append(
            f"auxiliary column {listing(unused)}: known for too little of the history; not used"
        )
    if not trained.accepted:
        notes.append(f"the prior may be weak: {trained.verdict}")
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return trained


def estimate_table(
    prior: Prior,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame,
    estimator: str,
    options: EstimatorOptions,
    source: str = "readings",
) -> Estimates:
    model, times, method = prior.model, readings.index, estimator_named(estimator)
    channels = model.to_channels(tables.meter_columns(readings, model.meters.name.tolist(), source))
    predictions = (
        predictions_at(prior, auxiliary, times) if method.uses_prior else [None] * len(times)
    )
    results = EstimateBatch.of(
        model, method(model, options).run(channels, predictions, seconds_of(times))
    )
    warn_of_unobserved(results)
    by_bus, by_meter = results.by_bus(), results.by_meter()
    order = ["bus", "vm_pu", "va_degree", "status"]
    return Estimates(
        pd.DataFrame({"time": times.repeat(len(model.grid.buses))} | dict.fromkeys(order) | by_bus),
        pd.DataFrame({"time": times.repeat(model.live.sum())} | by_meter),
        pd.DataFrame({"time": times, "alarm": results.alarm, "status": results.status}),
    )


def predictions_at(
    prior: Prior, auxiliary: pd.DataFrame, times: pd.DatetimeIndex
) -> list[PriorPrediction]:
    fitted = {name.lower(): name for name in prior.columns}
    auxiliary = auxiliary.rename(
        columns=lambda name: name if name in prior.columns else fitted.get(name.lower(), name)
    )
    known = tables.as_of(auxiliary, times).reindex(columns=prior.columns)
    if (gaps := known.isna()).any(axis=None):
        warnings.warn(
            f"auxiliary column {listing(known.columns[gaps.any()])}: no recent value at "
            f"{gaps.any(axis=1).sum()} of {len(times)} times; the prior does without, and is wider",
            InputWarning,
            stacklevel=3,
        )
    return prior.predict(known)


def warn_of_unobserved(results: EstimateBatch) -> None:
    if results.unobserved.any():
        buses = listing(buses_of(results.model.grid, results.unobserved.sum(axis=0) > 0), 30)
        carried = not results.failed[results.unobserved.any(axis=1)].any()
        warnings.warn(
            f"unobservable: at {results.unobserved.any(axis=1).sum()} of {len(results.status)} "
            f"times no reporting meter determines bus {buses}; "
            + ("the prior carries them" if carried else "restore meters, or use bayes"),
            InputWarning,
            stacklevel=3,
        )


def _auxiliary(table: pd.DataFrame | None, timezone: str | None) -> pd.DataFrame:
    return pd.DataFrame() if table is None else tables.timed(table, "auxiliary", timezone)
