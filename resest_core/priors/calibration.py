"""A prior's covariance and radii, from its errors on days that it had not seen."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from resest_core.array_types import Floats, Ints
from resest_core.digests import generator
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.sparse import as_scipy, dense
from resest_core.measurement.branches import Branches, linearise
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import carried_setpoints
from resest_core.priors import alarm_statistics
from resest_core.priors.prediction import LEVELS, Calibration, PriorCovariance

# Round choices, except `_OPTIMISM`; so are the numbers in the functions below.
_SHRINKAGES = (0.03, 0.1, 0.25, 0.5, 0.9)  # the candidates, of which each window picks its own
_FOLDS = 6
_HALF_LIFE = 0.5  # of an error's weight, as a share of the days that were predicted
# The mean's hyperparameters saw the whole window, so its errors there are a little too small.
# Measured on January to March 2017, December 2017 and June 2018.
_OPTIMISM = 1.12
_FLOOR = 0.1  # no direction is claimed to be known better than this share of the meters' noise


class Linearisation:
    """Carries a covariance of set-points to the states and the channels, at a typical state."""

    def __init__(self, model: MeasurementModel, state: Floats) -> None:
        self.model, self._state = model, state
        self._flow = model.power_flow.jacobian(state)
        self._inverse = np.linalg.inv(self._flow)

    def noise(self, reporting: Floats | float = 1.0) -> Floats:
        """The covariance of least-squares set-points, if channels report this share of the time."""
        model = self.model
        solver = LeastSquares.of(model, carried=carried_setpoints(model))
        weights, jacobian = solver.sigma**-2, solver.jacobian(solver.padded(self._state))
        weights[: model.n_channels] *= reporting * ~(model.set_aside | model.unread)
        # The set-points follow the ratios too, which are among the unknowns.
        every = Branches(model, np.ones(len(self._state), dtype=bool), model.moving).stated
        slopes = dense(linearise(every, solver.padded(self._state))[1])
        slopes = slopes[model.n_channels : len(every.rows.kind)]
        factors = ldl.factorise(solver.pattern, jacobian, weights)
        root = ldl.whiten(solver.pattern, factors, slopes.T)
        return root.T @ root

    def to_states(self, covariance: Floats) -> Floats:
        return self._inverse @ covariance @ self._inverse.T

    def to_channels(self, covariance: Floats) -> Floats:
        slopes = as_scipy(ac.linearise(self.model.rows, self._state)[1]) @ self._inverse
        return ((slopes @ covariance) * slopes).sum(axis=1)

    def errors(self, covariance: Floats, calibration: Calibration) -> PriorCovariance:
        return PriorCovariance(
            covariance, self.noise(), np.diag(self.to_states(covariance)), calibration
        )


def calibrate(
    linear: Linearisation, residuals: Floats, misses: Floats, seconds: Ints
) -> tuple[Floats, Calibration]:
    """From out-of-sample errors in the estimated set-points, and in the readings (`misses`).

    The residuals hold the meters' noise as well as the prior's error, so the noise's covariance
    is taken off. Distances are measured on each fold under the covariance of the others.
    """
    model, loads = linear.model, alarm_statistics.load_setpoints(linear.model.grid)
    noise = linear.noise(np.isfinite(misses).mean(axis=0).clip(1e-3))
    folds = np.array_split(residuals, _FOLDS)
    ages = (seconds[-1] - seconds) / (seconds[-1] - seconds[0])
    weights = np.array_split(0.5 ** (ages / _HALF_LIFE), _FOLDS)
    sums = np.array([(fold.T * w) @ fold for fold, w in zip(folds, weights, strict=True)])
    sizes = np.array([w.sum() for w in weights])
    others = list((sums.sum(axis=0) - sums) / (sizes.sum() - sizes)[:, None, None])
    shrinkage = min(_SHRINKAGES, key=lambda s: _surprise(folds, others, noise, s))

    rng, apparent, true, transfer, standing = generator("calibration"), [], [], [], []
    for fold, moments in zip(folds, others, strict=True):
        signal, basis = _signal(moments, noise, shrinkage)
        whitened, precision = fold @ basis, (basis / (signal + _FLOOR + 1)) @ basis.T
        apparent.append(alarm_statistics.distance(fold, precision))
        # The truth is never seen. Draws of it, given each residual, have its distribution.
        share = signal / (signal + 1)
        draws = share * whitened + np.sqrt(share) * rng.standard_normal(fold.shape)
        true.append((draws**2 / (signal + _FLOOR)).sum(axis=1))
        standing += [precision] * len(fold)
        transfer += [alarm_statistics.largest_transfer(row, precision, loads) for row in fold]

    covariance = covariance_of(sums.sum(axis=0) / sizes.sum(), noise, shrinkage)
    variances = linear.to_channels(covariance) + model.sigma**2
    meters = np.nanmean(misses**2 / variances, axis=1) * model.n_channels
    # Calm and rough spells last for days, so the radii lean half way towards the latest.
    capped = np.minimum(np.hstack(apparent), 2.5 * len(noise))
    stretch = _OPTIMISM * np.sqrt(capped[-len(capped) // 10 :].mean() / capped.mean())
    samples = (stretch * meters, stretch * np.hstack(true), transfer)
    quantiles = [np.quantile(sample, LEVELS) for sample in samples]
    quantiles += _jumps(residuals, seconds, noise, standing, loads)
    return covariance, Calibration(*quantiles)


def covariance_of(moments: Floats, noise: Floats, shrinkage: float) -> Floats:
    signal, basis = _signal(moments, noise, shrinkage)
    back = noise @ basis
    return _symmetric((back * (signal + _FLOOR)) @ back.T)


def _signal(moments: Floats, noise: Floats, shrinkage: float) -> tuple[Floats, Floats]:
    """The prior's own variances, in a basis where the noise is white.

    Set-points are close to independent, so their correlations are shrunk towards zero.
    """
    own = moments - noise
    shrunk = (1 - shrinkage) * own + shrinkage * np.diag(np.diag(own).clip(0))
    values, basis = eigh(shrunk, noise + 1e-12 * np.diag(np.diag(noise)))
    return values.clip(0), basis


def _surprise(folds: list[Floats], others: list[Floats], noise: Floats, shrinkage: float) -> float:
    """Twice the negative log-likelihood of each fold under the others, but for a constant."""
    total = 0.0
    for fold, moments in zip(folds[::2], others[::2], strict=True):
        signal, basis = _signal(moments, noise, shrinkage)
        variance = signal + _FLOOR + 1
        total += ((fold @ basis) ** 2 / variance + np.log(variance)).sum()
    return total


def _jumps(
    residuals: Floats, seconds: Ints, noise: Floats, precisions: Sequence[Floats], loads: Ints
) -> tuple[Floats, Floats]:
    here = np.arange(len(seconds))
    first = np.searchsorted(seconds, seconds - alarm_statistics.MEMORY_SECONDS)
    first = np.maximum(first, here - alarm_statistics.MEMORY_INTERVALS)
    recent = {t: residuals[first[t] : t] for t in here[first < here]}
    if len(recent) < 500:  # too few, or too far apart, to know how rare a jump is
        return np.zeros(0), np.zeros(0)
    changes = np.array([alarm_statistics.change(residuals[t], past) for t, past in recent.items()])
    covariance = covariance_of(changes.T @ changes / len(changes), noise, 0.1) + noise
    sudden = np.linalg.inv(covariance)
    sizes = [
        alarm_statistics.jump(residuals[t], past, precisions[t], sudden, loads)
        for t, past in recent.items()
    ]
    return np.quantile(sizes, LEVELS), covariance


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
