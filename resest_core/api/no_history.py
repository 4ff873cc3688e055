"""Estimate from a grid and its meters alone, with no prior learnt from a history."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from resest_core.api.stream.pieces import Series
from resest_core.api.stream.rows import TimedRows
from resest_core.array_types import Floats
from resest_core.errors import InputError, InputWarning, listing
from resest_core.estimators import ESTIMATORS, estimator_named
from resest_core.estimators.base import Estimator, EstimatorOptions
from resest_core.estimators.bayes.estimator import Bayes
from resest_core.estimators.no_history import BayesWithoutHistory
from resest_core.estimators.switched import estimate_switched
from resest_core.grid import ac
from resest_core.grid.switching import Switching
from resest_core.identification.screening import angles_turn
from resest_core.linalg.statistics import evenly
from resest_core.measurement.corrections import Corrections
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import observability
from resest_core.measurement.topology import topologies
from resest_core.priors.base_case import base_case_prediction
from resest_core.priors.prediction import PriorPrediction

# Round choices.
_SAMPLE = 12  # snapshots, from which the meters' convention for shunts is read
_SAMPLED_BUSES = 6000  # in all of them together, since a large grid has more shunts to show it
_UNSEEN = 0.1  # of a meter's σ: a shunt that makes no difference
_CLEAR = 0.25  # false meters a snapshot, that the other convention must need more


def method_without_history(name: str) -> type[Estimator]:
    method = estimator_named(name)
    if method is Bayes:
        return BayesWithoutHistory
    if method.uses_prior:
        others = [name for name, other in ESTIMATORS.items() if not other.uses_prior]
        raise InputError(
            f"the estimator {name} needs a prior learnt from a history; fit one, or choose from "
            f"bayes, {', '.join(others)}"
        )
    return method


def series_without_history(
    model: MeasurementModel,
    readings: TimedRows,
    auxiliary: pd.DataFrame,
    estimator: str,
    options: EstimatorOptions,
    switching: Switching | None = None,
) -> Series:
    """As `series_of`, with a model in place of the prior."""
    method, readings = method_without_history(estimator), readings.on_meters(model)
    sample = readings.sample()
    model = as_meters_are_read(model, readings.take(sample), readings.times[sample], switching)
    prediction = prediction_without_history(model, method, not auxiliary.empty)
    return Series(
        model, method, options, readings, lambda rows: [prediction] * len(rows), switching
    )


def prediction_without_history(
    model: MeasurementModel, method: type[Estimator], auxiliary: bool
) -> PriorPrediction | None:
    if auxiliary:
        message = "auxiliary: not used, since only a prior learnt from a history can read it"
        warnings.warn(message, InputWarning, stacklevel=3)
    if not method.uses_prior:
        return None
    warnings.warn(
        "no history: bayes uses a wide prior around the grid's base case, which cannot expose "
        "false meters that agree with each other; fit a prior for that",
        InputWarning,
        stacklevel=3,
    )
    return base_case_prediction(model)


def as_meters_are_read(
    model: MeasurementModel, values: Floats, times: pd.DatetimeIndex, switching: Switching | None
) -> MeasurementModel:
    return _as_shunts_are_read(_as_angles_are_read(model, values), values, times, switching)


def _as_angles_are_read(model: MeasurementModel, values: Floats) -> MeasurementModel:
    """Angles may be against a clock. That is allowed for wherever it leaves no more unobserved."""
    if not ac.is_angle(model.rows.kind).any():
        return model
    turning, channels = (
        model.corrected_by(Corrections.none(len(model.meters), True)),
        model.to_channels(values),
    )
    read = np.isfinite(channels).sum(axis=0) > 0
    harmless = (observability(turning).states(read) == observability(model).states(read)).all()
    return turning if harmless or angles_turn(model, channels) else model


def _as_shunts_are_read(
    model: MeasurementModel, values: Floats, times: pd.DatetimeIndex, switching: Switching | None
) -> MeasurementModel:
    """pandapower counts a bus's shunt in `res_bus`, but not in `net.measurement`.

    The convention is taken under which `bayes` finds the meters at shunts more credible, so that
    false meters elsewhere do not decide it. Where that is not clear, those meters' standard
    deviations grow by the shunt.
    """
    meters, seconds = model.meters, times.as_unit("us").asi8 / 1e6
    shunts = _shunts_at_meters(model, seconds, switching)
    matters = (shunts > _UNSEEN * meters.std_dev) & model.live & np.isfinite(values).any(axis=0)
    if not matters.any():
        return model
    rows = np.flatnonzero(np.isfinite(values[:, matters]).any(axis=1))
    rows = rows[evenly(len(rows), min(max(_SAMPLED_BUSES // len(model.grid.buses), 1), _SAMPLE))]
    counting = replace(meters, counts_shunt=meters.element_type == "bus")
    p_false = []
    for described in (meters, counting):
        tried = MeasurementModel(
            model.grid, replace(described, trusted=False), model.strict, model.corrections
        )
        predictions = [base_case_prediction(tried)] * len(rows)
        found = estimate_switched(
            tried, Bayes, EstimatorOptions(), values[rows], predictions, seconds[rows], switching
        )
        p_false.append(found.score[:, np.unique(tried.channel[matters])].clip(1e-9))
    if not (np.minimum(*p_false) < 0.5).any():  # false under both, and no wider σ may excuse them
        return model
    # A false reading is as likely under both, so the ratio of these is that of the evidence.
    counts = np.nansum(np.log(p_false[0] / p_false[1])) > 0
    lead = np.nansum(p_false[0] - p_false[1]) / len(rows) * (1 if counts else -1)
    chosen, names = counting if counts else meters, listing(meters.name[matters])
    if lead < _CLEAR:
        chosen = replace(chosen, std_dev=np.hypot(meters.std_dev, shunts))
        if (shunts > meters.std_dev)[matters].any():
            warnings.warn(
                f"meter {names}: the readings do not show clearly whether it counts the bus's "
                f"shunt; taken {'to' if counts else 'not to'}, with a std_dev as wide as the shunt",
                InputWarning,
                stacklevel=3,
            )
    elif counts:
        message = f"meter {names}: read as counting the bus's shunt, as res_bus does"
        warnings.warn(message, InputWarning, stacklevel=3)
    return MeasurementModel(model.grid, chosen, model.strict, model.corrections)


def _shunts_at_meters(
    model: MeasurementModel, seconds: Floats, switching: Switching | None
) -> Floats:
    """The most, in MW or Mvar, by which the two conventions differ for each meter."""
    largest = np.zeros(len(model.meters))
    for topology, _ in topologies(model, switching, seconds):
        if own := topology.model:
            shunt = np.where(own.node >= 0, own.grid.shunt[own.node], 0) * own.grid.base_mva
            power = np.select([own.quantity == "p", own.quantity == "q"], [shunt.real, shunt.imag])
            largest = np.maximum(largest, np.abs(power)[own.channel] * own.live)
    return largest
