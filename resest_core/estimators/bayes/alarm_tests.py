"""The alarm of `bayes`: a few tests that share the false-alarm rate between them."""

from dataclasses import dataclass

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.base import Snapshot
from resest_core.grid import ac
from resest_core.linalg.sparse import gain
from resest_core.linalg.statistics import chi_square
from resest_core.measurement.least_squares import Fit
from resest_core.measurement.model import MeasurementModel
from resest_core.priors import alarm_statistics
from resest_core.priors.prediction import quantile

# Shares of the false-alarm rate. They sum to less than one, since a threshold that is read from
# the far tail of a month's history is passed more often in the month after.
_SUM, _WORST, _DISTANCE, _TRANSFER, _JUMP = 0.05, 0.1, 0.05, 0.05, 0.3
_UNCALIBRATED_MARGIN = 4.0

Memory = tuple[tuple[int, Floats], ...]  # the recent times and their residuals


@dataclass(frozen=True, eq=False)
class AlarmResult:
    implausible: bool  # from this interval alone
    jumped: bool
    memory: Memory


def meters_agree(snapshot: Snapshot, fit: Fit, rate: float) -> bool:
    """The χ² test, and that of the largest normalised residual."""
    if not fit.passes(_SUM * rate):
        return False
    limit = chi_square(1 - _WORST * rate / len(snapshot.sigma), 1)
    return bool(fit.normalised_residuals(snapshot.rows).max() ** 2 <= limit)


def judge(
    model: MeasurementModel, snapshot: Snapshot, apparent: Floats, memory: Memory, rate: float
) -> AlarmResult:
    """Compare the state that the meters agree on with the prior, and with the last half hour."""
    prediction, loads = snapshot.prediction, alarm_statistics.load_setpoints(model.grid)
    errors, calibration = prediction.errors, prediction.errors.calibration
    residual = model.power_flow.setpoints(apparent[None])[0] - prediction.setpoints
    extra = None if snapshot.present.all() else _extra_noise(model, snapshot, apparent)
    precision = errors.apparent_precision
    if extra is not None or prediction.spread > 1:
        noise = errors.noise if extra is None else errors.noise + extra
        precision = np.linalg.inv(prediction.spread * errors.covariance + noise)
    distance = alarm_statistics.distance(residual, precision)
    if not len(calibration.transfer):
        limit = _UNCALIBRATED_MARGIN * chi_square(1 - _DISTANCE * rate, len(residual))
        return AlarmResult(bool(distance > limit), False, ())

    # A short history cannot show a far quantile, so the Gaussian's is the least that is taken.
    least = chi_square(1 - _JUMP * rate / max(len(loads), 2) ** 2 * 2, 1) ** 0.5
    farthest = quantile(calibration.apparent_distance, 1 - _DISTANCE * rate)
    transfer = alarm_statistics.largest_transfer(residual, precision, loads)
    implausible = distance > max(farthest, chi_square(1 - _DISTANCE * rate, len(residual)))
    implausible |= transfer > max(least, quantile(calibration.transfer, 1 - _TRANSFER * rate))

    now, jumped = snapshot.seconds, False
    memory = tuple(past for past in memory if 0 < now - past[0] <= alarm_statistics.MEMORY_SECONDS)
    if memory and len(calibration.jump):
        recent = np.array([past[1] for past in memory[-alarm_statistics.MEMORY_INTERVALS :]])
        sudden = (
            errors.jump_precision
            if extra is None
            else np.linalg.inv(calibration.jump_covariance + extra)
        )
        size = alarm_statistics.jump(residual, recent, precision, sudden, loads)
        jumped = size > max(least, quantile(calibration.jump, 1 - _JUMP * rate))
    return AlarmResult(
        bool(implausible), jumped, (*memory[-alarm_statistics.MEMORY_INTERVALS :], (now, residual))
    )


def _extra_noise(model: MeasurementModel, snapshot: Snapshot, state: Floats) -> Floats:
    """What the silence of some meters adds to the covariance of the apparent set-points."""
    flow = model.power_flow.jacobian(state)
    some = gain(ac.linearise(snapshot.rows, state)[1], snapshot.sigma**-2)
    every = gain(ac.linearise(model.rows, state)[1], model.sigma**-2)
    return flow @ (np.linalg.solve(some, flow.T) - np.linalg.solve(every, flow.T))
