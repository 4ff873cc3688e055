"""Weighted least squares on the AC model, with the χ² test and bad-data removal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.linalg import ldl
from resest_core.linalg.sparse import Sparse
from resest_core.linalg.statistics import chi_square
from resest_core.measurement.branches import Branches, Network, linearise
from resest_core.measurement.gauss_newton import (
    fit_each,
    gauss_newton,
    normalised,
    remove_worst,
    residuals_at,
)
from resest_core.measurement.model import MeasurementModel

_REMOVAL_THRESHOLD = 3.0  # Abur and Expósito's customary value
_ONE_BY_ONE = 1000  # unknowns; beyond, each removal costs too much to make them singly
_TOLERANCE = 1e-8  # of the last step, in per unit or radians


@dataclass(frozen=True, eq=False)
class Fit:
    """The residuals and weights are those of all of a `LeastSquares`'s rows."""

    unknowns: Floats
    targets: Floats
    residuals: Floats
    weights: Floats  # zero for a silent or removed row
    converged: bool


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The rows are the channels, the `carried` set-points, and one for each extra unknown.

    The last two are pseudo-measurements. The sparsity is analysed once, for every snapshot.
    """

    model: MeasurementModel
    branches: Branches
    network: Network
    pattern: ldl.Pattern
    carried: Bools
    sigma: Floats  # of each row

    @classmethod
    def of(
        cls, model: MeasurementModel, taps: Bools | None = None, carried: Bools | None = None
    ) -> Self:
        """Without `taps`, only the ratios that are known to move are unknowns."""
        carried = np.zeros(model.grid.n_states, dtype=bool) if carried is None else carried
        branches = Branches(model, carried, model.moving if taps is None else taps)
        network, extra = branches.stated, model.extra_sigma(branches.transformers)
        start, columns, _, width = linearise(network, np.append(model.grid.base_state, 0 * extra))[
            1
        ]
        sigma = np.concatenate([model.sigma, model.power_flow.unseen_sigma[carried], extra])
        return cls(model, branches, network, ldl.analyse(start, columns, width), carried, sigma)

    @property
    def pseudo(self) -> slice:
        return slice(self.model.n_channels, len(self.network.rows.kind))

    @property
    def taps(self) -> slice:
        return slice(self.pseudo.stop, self.pseudo.stop + self.network.n_taps)

    def padded(self, state: Floats) -> Floats:
        """The unknowns at a state of the grid."""
        return np.append(state, np.zeros(self.network.n_extra))

    def jacobian(self, unknowns: Floats) -> Sparse:
        return linearise(self.network, unknowns)[1]

    def fit(
        self,
        readings: Floats,
        start: Floats,
        tolerance: float = _TOLERANCE,
        setpoints: Floats | None = None,
    ) -> Fit:
        """From (channels,) readings, NaN where silent, and the `setpoints` that are carried."""
        if setpoints is None:
            setpoints = self.model.power_flow.base_setpoints[self.carried]
        targets = np.concatenate([readings, setpoints, np.zeros(self.network.n_extra)])
        present = np.isfinite(targets)
        return self.refit(
            np.where(present, targets, 0.0), present / self.sigma**2, start, tolerance
        )

    def fit_many(
        self, readings: Floats, start: Floats, false_alarm_rate: float
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """For rows in which the same channels are silent: the unknowns, the channels' normalised
        residuals, and whether each fit `passes` and has converged. No set-point is carried."""
        present = np.append(np.isfinite(readings[0]), np.ones(self.network.n_extra, dtype=bool))
        weights = present / self.sigma**2
        unknowns, scores, squares, converged = fit_each(
            self.network, self.pattern, readings, weights, start, _TOLERANCE
        )
        passed = converged & (squares <= _limit(weights, len(start), false_alarm_rate))
        return unknowns, scores, passed, converged

    def refit(self, targets: Floats, weights: Floats, start: Floats, tolerance: float) -> Fit:
        unknowns, residuals, _, converged = gauss_newton(
            self.network, self.pattern, targets, weights, start, tolerance
        )
        return Fit(unknowns, targets, residuals, weights, converged)

    def passes(self, fit: Fit, false_alarm_rate: float) -> bool:
        """The χ² test of the weighted sum of squares. A carried set-point may be far off."""
        limit = _limit(fit.weights, len(fit.unknowns), false_alarm_rate)
        squares = fit.weights * fit.residuals**2
        return fit.converged and bool(squares.sum() - squares[self.pseudo].sum() <= limit)

    def variances(self, fit: Fit) -> Floats:
        """Of each row's fitted value."""
        jacobian = self.jacobian(fit.unknowns)
        factors = ldl.factorise(self.pattern, jacobian, fit.weights)
        return ldl.variances(self.pattern, jacobian, factors)[1]

    def normalised_residuals(self, fit: Fit) -> Floats:
        """Zero for a removed row."""
        return normalised(fit.residuals, fit.weights, np.nan_to_num(self.variances(fit)))

    def without_bad_data(
        self, fit: Fit, suspect: Bools, start: Floats, rate: float, tolerance: float = _TOLERANCE
    ) -> Fit:
        """Remove the largest normalised residual in turn, until the χ² test passes.

        The `suspect` channels may go, and so may a tap's row, which frees that ratio.
        """
        removable = np.zeros(len(self.sigma))
        removable[: len(suspect)], removable[self.taps] = suspect, 1.0
        while not self.passes(fit, rate):
            # Gross errors can keep Gauss-Newton from converging; the start is then the safer point.
            point, weights = fit.unknowns if fit.converged else start, fit.weights.copy()
            given = self.network, self.pattern, fit.targets, weights
            remove = remove_worst if len(point) <= _ONE_BY_ONE else _remove_locally_worst
            if not remove(*given, removable, point, _REMOVAL_THRESHOLD):
                break
            fit = self.refit(fit.targets, weights, point, tolerance)
        return fit


def _remove_locally_worst(
    network: Network,
    pattern: ldl.Pattern,
    readings: Floats,
    weights: Floats,
    suspect: Floats,
    state: Floats,
    threshold: float,
) -> int:
    """As `remove_worst`, but all at once that are large, and the largest on their unknowns."""
    residuals, jacobian = residuals_at(network, readings, state)
    factors = ldl.factorise(pattern, jacobian, weights)
    residuals = ldl.projected(pattern, jacobian, factors, weights, residuals)
    scores = suspect * normalised(residuals, weights, ldl.variances(pattern, jacobian, factors)[1])
    scores *= 1 + 1e-12 * np.arange(len(scores))  # no two are equal
    by_unknown = np.zeros(jacobian.width)
    np.maximum.at(by_unknown, jacobian.columns, np.repeat(scores, np.diff(jacobian.start)))
    around = np.maximum.reduceat(by_unknown[jacobian.columns], jacobian.start[:-1])
    worst = (scores == around) & (scores > max(threshold, scores.max() / 10))
    weights[worst] = 0.0
    return int(worst.sum())


def _limit(weights: Floats, n_unknowns: int, false_alarm_rate: float) -> float:
    degrees = int(np.count_nonzero(weights)) - n_unknowns
    return chi_square(1 - false_alarm_rate, degrees) if degrees > 0 else np.inf
