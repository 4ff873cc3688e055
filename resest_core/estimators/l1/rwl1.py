"""Algorithm 1 of the paper: reweighted ℓ1 minimisation, with and without the prior."""

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.base import NO_FIT, Estimator, Snapshot, SnapshotEstimate, Status
from resest_core.estimators.l1.program import Program, solve_fast
from resest_core.grid import ac
from resest_core.linalg.sparse import Sparse
from resest_core.linalg.statistics import chi_square

_SETTLED = 1e-4  # per unit or radians: a hundredth of the error that counts as a failure
_VIRTUAL_WEIGHT = 100.0  # of a zero injection, against a meter's 1; a round choice
# Distances from 1 pu, both round choices. Early passes may stray past the first and return.
_PHYSICAL_PU, _HOPELESS_PU = 0.5, 2.0


class ReweightedL1(Estimator):
    """Repeat, from W = I, until x settles:

        (x, ε) ← argmin ‖W(y − Hx − ε)‖₁   subject to   ‖ε‖²_{Σε⁻¹} ≤ χ²ₘ(τ)
        wⱼ ← 1 / (|y − Hx − ε|ⱼ + δ)

    y = Hx stands for y − h(x₀) = H(x₀)(x − x₀), and each pass linearises again at the last x.
    On readings that no AC state explains, this can lead to voltages that no grid has. That is a
    failure, and its values are the first pass's: the answer of the paper's linear model.

    A meter's score is its residual over σ, and any flagged meter raises the alarm.
    """

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        grid, options = self.model.grid, self.options
        state = snapshot.prediction.state if self.uses_prior else grid.base_state
        trust = np.where(snapshot.virtual, _VIRTUAL_WEIGHT, 1.0)
        weights, status, handovers = trust, Status.NOT_CONVERGED, 0
        for reweighting in range(options.max_reweightings + 1):
            asked = self._program(snapshot, state, weights)
            program, step, noise = asked.made_feasible()
            solution = solve_fast(program, step, noise) if options.solver == "fast" else None
            if solution is None and np.isfinite(program.prior_radius):
                from resest_core.estimators.l1.reference import solve_reference  # slow to import

                handovers += options.solver == "fast"
                solution = solve_reference(program)
            if solution is None:
                failure = self.failure(snapshot, Status.SOLVER_FAILED)
                failure.handovers = handovers
                return failure
            step, noise = solution
            state = state + step
            if not reweighting:
                first = state, program, step
            straying = np.abs(state[grid.n_angles :] - 1).max()
            weights = trust / (np.abs(program.residuals(step, noise)) + options.delta_pu)
            if reweighting and np.abs(step).max() < _SETTLED:
                status = Status.OK if program is asked else Status.WIDENED
                break
            if straying > _HOPELESS_PU:
                break
        if straying > _PHYSICAL_PU:
            status, (state, program, step) = Status.NOT_CONVERGED, first
        score = np.abs(_from(snapshot, snapshot.readings, state)[0]) / snapshot.sigma
        # ε may put its whole ellipsoid on a few channels, which moves the fit of honest ones.
        flagged = (score > self.flag_threshold(snapshot) + 1) & ~snapshot.virtual
        cause = "a residual is too large for its meter's noise" if flagged.any() else ""
        cause = NO_FIT if status.failed else cause
        bound = program.error_bound(step) if self.uses_prior else None
        return SnapshotEstimate(
            state,
            status,
            score,
            flagged,
            bool(cause),
            bound=bound,
            handovers=handovers,
            cause=cause,
        )

    def _program(self, snapshot: Snapshot, state: Floats, weights: Floats) -> Program:
        y, jacobian = _from(snapshot, snapshot.readings, state)
        tau, m = self.options.tau, len(y)
        prior: tuple[Floats, Floats | None, float] = (np.zeros(m), None, 1.0)
        if self.uses_prior:
            prediction, present = snapshot.prediction, snapshot.present
            prior = (
                _from(snapshot, prediction.mean[present], state)[0],
                prediction.deviation[present],
                prediction.meter_radius(tau, m),
            )
        return Program(jacobian, y, weights, snapshot.sigma, chi_square(tau, m), *prior)


def _from(snapshot: Snapshot, values: Floats, state: Floats) -> tuple[Floats, Sparse]:
    """The `values` less h(x), and H(x)."""
    h, jacobian = ac.linearise(snapshot.rows, state)
    ac.wrap(snapshot.rows.kind, differences := values - h)
    return differences, jacobian


class ReweightedL1WithPrior(ReweightedL1):
    """The same from the prior's mean, under ‖Hx + ε − μ(z)‖²_{Σ⁻¹(z)} ≤ χ²ₘ(τ) as well.

    A calibrated prior supplies its own radius in place of χ²ₘ(τ).
    """

    uses_prior = True
