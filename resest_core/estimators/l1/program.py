"""The convex program inside Algorithm 1, at one linearisation."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.l1 import cone
from resest_core.linalg import ldl
from resest_core.linalg.sparse import Sparse, times, transposed_times

# Round choices, which keep the start of the interior-point method off the boundaries.
_CLEARANCE = 1.05  # a widened ellipsoid reaches this far past the nearest state
_INTERIOR = 0.999  # the share of the noise ellipsoid that a starting point may use


@dataclass(frozen=True, eq=False)
class Program:
    """minimise ‖W(y − Hx − ε)‖₁ subject to ‖(Hx + ε − μ)/s‖² ≤ ρ_prior and ‖ε/σ‖² ≤ ρ_noise.

    x is the step from the point of linearisation x₀; y and μ have h(x₀) taken off. With no
    `prior_deviation`, the first constraint is absent.
    """

    jacobian: Sparse
    readings: Floats
    weights: Floats
    sigma: Floats
    noise_radius: float
    prior_mean: Floats
    prior_deviation: Floats | None
    prior_radius: float

    @property
    def pattern(self) -> ldl.Pattern:
        start, columns, _, width = self.jacobian
        return _analysed(start.tobytes(), columns.tobytes(), width)

    @property
    def prior_scale(self) -> Floats:
        if self.prior_deviation is None:
            return np.zeros(len(self.sigma))
        return 1 / (self.prior_deviation * self.prior_radius**0.5)

    @property
    def noise_scale(self) -> Floats:
        return 1 / (self.sigma * self.noise_radius**0.5)

    def residuals(self, step: Floats, noise: Floats) -> Floats:
        return self.readings - times(self.jacobian, step) - noise

    def made_feasible(self) -> tuple["Program", Floats, Floats]:
        """This program, or one whose prior is widened to meet range(H), and a point inside it."""
        if self.prior_deviation is None:
            return self, np.zeros(self.jacobian.width), np.zeros(len(self.sigma))
        step, noise, distance = cone.nearest_point(
            self.pattern,
            self.jacobian,
            self.prior_mean,
            self.prior_scale,
            self.noise_scale,
            _INTERIOR,
        )
        if distance < _INTERIOR:
            return self, step, noise
        radius = self.prior_radius * (_CLEARANCE * distance) ** 2
        return replace(self, prior_radius=radius), step, noise

    def error_bound(self, step: Floats) -> Floats:
        """For each state, the farthest that any feasible x can lie from `step`.

        Feasibility puts Hx − μ in the sum of the two ellipsoids. For any β in (0, 1), that sum
        lies inside the ellipsoid with squared semi-axes ρ_prior s²/β + ρ_noise σ²/(1 − β),
        whose section with range(H) is an ellipsoid in x. β is chosen for the least trace.
        """
        prior, noise = self.prior_scale**-2, self.noise_scale**-2
        share = 1 / (1 + np.sqrt(np.mean(noise / prior)))
        weights = 1 / (prior / share + noise / (1 - share))
        pattern, jacobian = self.pattern, self.jacobian
        shape = ldl.factorise(pattern, jacobian, weights)
        centre = ldl.solve(pattern, shape, transposed_times(jacobian, weights * self.prior_mean))
        if not np.isfinite(centre).all():
            return np.full(len(step), np.inf)
        room = 1 - weights @ (self.prior_mean - times(jacobian, centre)) ** 2
        return np.abs(step - centre) + np.sqrt(max(room, 0.0) * ldl.diagonal(pattern, shape))


@lru_cache(maxsize=8)
def _analysed(start: bytes, columns: bytes, width: int) -> ldl.Pattern:
    """Once for each topology and set of reporting meters."""
    return ldl.analyse(np.frombuffer(start, np.int64), np.frombuffer(columns, np.int64), width)


def solve_fast(program: Program, step: Floats, noise: Floats) -> tuple[Floats, Floats] | None:
    """The optimal (x, ε) from a strictly feasible one, or None if it cannot be certified."""
    step, noise, certified = cone.solve(
        program.pattern,
        program.jacobian,
        program.readings,
        program.weights,
        program.prior_mean,
        program.prior_scale,
        program.noise_scale,
        step,
        noise,
    )
    return (step, noise) if certified else None
