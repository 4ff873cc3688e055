"""Robust least-squares fits of many snapshots, and the statistics of their residuals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.grid import ac
from resest_core.linalg.statistics import evenly
from resest_core.measurement.least_squares import Fit, LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import observability

# Round choices.
_WILD = 12.0  # robust standard deviations from a meter's median reading
_REFIT_RATE = 1e-3  # how often an honest snapshot is searched for bad data
_OUTLIER = 5.0  # robust standard deviations from a meter's median residual
_BLOCK = 4096  # columns that are sorted at once
_FULL_SAMPLE = 3000  # meters, up to which a sample has its full size
_COMPONENTS = 3
_POSSIBLE_PU = 0.3, 1.7  # a fit outside these voltages is of no grid
# What a model that nobody has checked may be off by, for each kind of row: a share of the
# reading, or an angle in radians.
_ROUGH_SHARE, _ROUGH_ANGLE = np.array([0.05, 0.01, 0, 0.05, 0]), np.array([0, 0, 0.02, 0, 0.05])
LOOSE_TAP = 0.02


def column_medians(values: Floats) -> Floats:
    return column_quantiles(values, 0.5)


def column_quantiles(values: Floats, share: float) -> Floats:
    """Without the NaNs, and zero where there is nothing else."""
    found = np.zeros(values.shape[1])
    for first in range(0, len(found) * bool(len(values)), _BLOCK):
        block = np.sort(values[:, first : first + _BLOCK].T.copy())
        place, columns = share * (np.isfinite(block).sum(axis=1) - 1).clip(0), np.arange(len(block))
        low, high = (block[columns, near(place).astype(int)] for near in (np.floor, np.ceil))
        found[first : first + _BLOCK] = low + place % 1 * (high - low)
    return np.nan_to_num(found)


def some_of(readings: Floats, most: int, fewest: int) -> Floats:
    """Snapshots from all over the history; fewer of a large grid, which has more in each."""
    count = max(fewest, int(most * min(1.0, _FULL_SAMPLE / readings.shape[1])))
    return readings[evenly(len(readings), count)]


def column_means(values: Floats, used: Bools) -> Floats:
    return np.where(used, values, 0.0).sum(axis=0) / used.sum(axis=0).clip(1)


def tame(model: MeasurementModel, readings: Floats) -> Bools:
    """The readings that are not far from all the others of their meter."""
    distance = readings - column_medians(readings)
    np.abs(distance, out=distance)
    # The 90th percentile, so that a plant that runs a fifth of the time is not wild.
    # For a normal variable it is 1.645 standard deviations.
    spread = np.maximum(column_quantiles(distance, 0.9) / 1.645, model.sigma)
    return distance <= _WILD * spread


def in_step(model: MeasurementModel, readings: Floats) -> Bools:
    """The readings that move with the rest, by robust principal components.

    This needs no model of the grid, so it finds scattered false readings while that is wrong.
    """
    centred = readings - column_medians(readings)
    fitted, unit = 0.0, np.maximum(column_medians(np.abs(centred)) / 0.6745, model.sigma)
    for _ in range(6):
        misses = centred - fitted
        spread = np.maximum(column_medians(np.abs(misses)) / 0.6745, model.sigma)
        filled = (fitted + np.where(np.abs(misses) < 2.5 * spread, misses, 0.0)) / unit
        directions = np.linalg.eigh(filled @ filled.T)[1][:, -_COMPONENTS:]
        fitted = directions @ (directions.T @ filled) * unit
    return np.abs(misses) <= _OUTLIER * spread


def rough_sigma(model: MeasurementModel, readings: Floats) -> Floats:
    """Wide enough for an unchecked model. A reading in a wrong unit does not widen its own."""
    kind, base = model.rows.kind, np.abs(model.base_values)
    size = np.minimum(column_medians(np.abs(readings)), 3 * base + 100 * model.sigma)
    return np.hypot(2 * model.sigma, _ROUGH_SHARE[kind] * size + _ROUGH_ANGLE[kind])


def with_sigma(solver: LeastSquares, channels: Floats, taps: Floats | float) -> LeastSquares:
    sigma = solver.sigma.copy()
    sigma[: len(channels)], sigma[solver.taps] = channels, taps
    return replace(solver, sigma=sigma)


def with_vague_guesses(solver: LeastSquares, factor: float = 100.0) -> LeastSquares:
    """The carried set-points then settle what the meters leave open, but count against none."""
    sigma = solver.sigma.copy()
    sigma[solver.pseudo] *= factor
    return replace(solver, sigma=sigma)


def robust_fits(
    solver: LeastSquares, readings: Iterable[Floats], setpoints: Floats | None = None
) -> Iterator[Fit | None]:
    """One for each row of `readings`, without its bad data; None where there is none."""
    model, seen = solver.model, observability(solver.model)
    start = base = solver.padded(model.actual.base_state)
    for t, row in enumerate(readings):
        fit = None
        present = np.isfinite(row)
        if present[~model.virtual].any() and not seen.states(present, solver.carried).any():
            fit = solver.fit(row, start, 1e-5, None if setpoints is None else setpoints[t])
            fit = solver.without_bad_data(fit, ~model.virtual, start, _REFIT_RATE, 1e-5)
        magnitudes = fit.unknowns[model.grid.n_angles : model.grid.n_states] if fit else base
        possible = _POSSIBLE_PU[0] < magnitudes.min() and magnitudes.max() < _POSSIBLE_PU[1]
        fit = fit if fit and fit.converged and possible else None
        start = fit.unknowns if fit else base
        yield fit


@dataclass(frozen=True, eq=False)
class Sample:
    """The snapshots that have a fit. Arrays are (snapshots, the solver's rows), but `unknowns`."""

    solver: LeastSquares
    solved: Bools  # of the snapshots that were given
    unknowns: Floats
    fitted: Floats
    residuals: Floats  # NaN where silent
    kept: Bools  # in the fit
    left: Floats  # the share of a kept row's variance that is left in its residual

    @classmethod
    def of(cls, solver: LeastSquares, readings: Floats, used: Bools) -> Self:
        """The readings that are not `used` get residuals too."""
        model, m = solver.model, solver.model.n_channels
        found = list(robust_fits(solver, np.where(used, readings, np.nan)))
        solved, fits = np.array([fit is not None for fit in found]), list(filter(None, found))

        def stacked(values: list[Floats], width: int = len(solver.sigma)) -> Floats:
            return np.array(values).reshape(len(fits), width)

        residuals = stacked([fit.residuals for fit in fits])
        fitted = stacked([fit.targets for fit in fits]) - residuals
        residuals[:, :m] = model.residuals(readings[solved], fitted[:, :m])
        return cls(
            solver,
            solved,
            stacked([fit.unknowns for fit in fits], len(solver.pattern.place)),
            fitted,
            residuals,
            stacked([fit.weights for fit in fits]) > 0,
            stacked([1 - fit.weights * solver.variances(fit) for fit in fits]),
        )

    @cached_property
    def ordinary(self) -> Bools:
        """The residuals that are like most of their row's, whatever its bias."""
        distance = np.abs(self.residuals - column_medians(self.residuals))
        scale = column_medians(distance) / 0.6745
        near = distance <= _OUTLIER * np.maximum(scale, 1e-3 * self.solver.sigma)
        near[:, self.solver.taps] = True  # see `at_usual_taps`
        return near

    def at_usual_taps(self) -> Self:
        """Without the snapshots in which a tap is at a rare position: those are events."""
        if not len(self.unknowns):
            return self
        taps = self.residuals[:, self.solver.taps]
        distance = np.abs(taps - column_medians(taps))
        # A tap has few positions, and may well stay a fifth of the time at the rarer one.
        scale = np.maximum(np.quantile(distance, 0.9, axis=0) / 1.645, 1e-3 * LOOSE_TAP)
        usual, solved = (distance <= _OUTLIER * scale).all(axis=1), self.solved.copy()
        solved[solved] = usual
        arrays = self.unknowns, self.fitted, self.residuals, self.kept, self.left
        return type(self)(self.solver, solved, *(array[usual] for array in arrays))

    @property
    def rejected(self) -> Bools:
        """The channels that mostly report, and mostly take no part in the fit."""
        m = self.solver.model.n_channels
        return (2 * self.kept.sum(axis=0) < np.isfinite(self.residuals).sum(axis=0))[:m]

    def wild(self, rough: Floats) -> Bools:
        """The rejected channels that no error of a model or of an instrument explains."""
        kind = self.solver.model.rows.kind
        size = column_medians(np.abs(self.fitted))[: len(kind)]
        size *= (kind == ac.POWER) | (kind == ac.CURRENT)
        miss = column_medians(np.abs(self.residuals))[: len(kind)]
        return self.rejected & (miss > np.maximum(size / 2, _OUTLIER * rough))
