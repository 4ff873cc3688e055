"""A held voltage that rests on a few meters, where the others that see it are false.

The fits take meters to be false independently, so two that agree are believed. But a generator's
bus and its only line carry the same power, and meters that are falsified alike still agree on it.
On a large grid under attack that happens somewhere in most snapshots. So the fit has a rival there:
that those few are false too, and only the prior knows the voltage.
"""

import numpy as np
from scipy import sparse
from scipy.special import expit

from resest_core.array_types import Bools, Floats
from resest_core.grid import ac
from resest_core.grid.power_flow import lu_factors
from resest_core.linalg.sparse import as_scipy
from resest_core.measurement.model import MeasurementModel

# Chosen on case1354pegase's days of 2017, where these odds match how often the rival was right.
_ODDS, _NEGLIGIBLE = 0.02, 4.5  # the second is in log odds
_WITNESS = 0.1  # of the largest sensitivity to a voltage, from which a meter or a state follows it
_TRUSTED = 1000.0  # witnesses, that a trusted one counts for
_TINY = 1e-12  # stands for zero


class HeldVoltages:
    """The meters that see each held voltage, and the states that follow it, at the base case."""

    def __init__(self, model: MeasurementModel) -> None:
        flow, state = model.power_flow, model.grid.base_state
        self._held, self._model = np.flatnonzero(flow.quantity == "v"), model
        factors = lu_factors(ac.linearise(flow.rows, state)[1])
        jacobian = as_scipy(ac.linearise(model.rows, state)[1])
        witnesses, responses = [], []
        for j in self._held:
            response = factors.solve(1.0 * (np.arange(len(state)) == j))
            seen = np.abs(jacobian @ response) * ~model.virtual / model.sigma
            witnesses.append(sparse.csr_array(1.0 * (seen > _WITNESS * seen.max())[None]))
            responses.append(sparse.csr_array((response * (np.abs(response) > _WITNESS))[None]))
        self._witnesses, self._responses = (sparse.vstack(one).T for one in (witnesses, responses))

    def hedged(
        self,
        states: Floats,
        variances: Floats,
        p_false: Floats,
        released: Bools,
        prior: Floats,
        prior_variances: Floats,
    ) -> tuple[Floats, Floats]:
        """The states and their variances with the rivals weighed in. Rows are snapshots.

        The odds are c fᵏ exp(z²/2), for k believed witnesses, a share f of false meters, and a fit
        that is z standard deviations from the prior. An event's voltage is `released` from this.
        """
        held, model = self._held, self._model
        honest, false = np.nan_to_num(1 - p_false) * ~model.virtual, np.nan_to_num(p_false)
        believed = (honest * np.where(model.trusted, _TRUSTED, 1.0)) @ self._witnesses
        rejected = false @ self._witnesses
        # One broken meter says little of its neighbour, so the whole snapshot's share limits f.
        overall = false.sum(axis=1) / (false + honest).sum(axis=1).clip(1)
        share = np.minimum(rejected / (rejected + believed).clip(1), 2 * overall[:, None])
        moved, usual = (states - prior)[:, held], prior_variances[:, held].clip(_TINY)
        log_odds = np.log(_ODDS) + believed * np.log(share.clip(_TINY)) + moved**2 / usual / 2
        weight = expit(log_odds) * (log_odds > -_NEGLIGIBLE) * (rejected > 0.5) * ~released[:, held]
        # By its root, so that an unlikely rival still lies within a few standard deviations.
        added = np.sqrt(weight) * (moved**2 + usual - variances[:, held]).clip(0)
        responses = self._responses.T
        return states - (weight * moved) @ responses, variances + added @ responses**2
