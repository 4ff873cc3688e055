"""What a prior learns from: past readings, cleaned, and the auxiliary data beside them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Floats, Ints
from resest_core.digests import generator
from resest_core.identification.sample import robust_fits, tame, with_vague_guesses
from resest_core.measurement.branches import Branches, linearise
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import carried_setpoints

# Round choices.
_WRONG = 6.0  # standard deviations from the estimate
_MOVED = 5e-4  # of a ratio: far below any tap's step
_LEVEL = 0.3  # the standard deviation of all unseen loads and sources together, as a share


def seconds_of(times: pd.Index) -> Ints:
    return times.as_unit("s").asi8


@dataclass(frozen=True, eq=False)
class History:
    """Row t of each field is one interval. `auxiliary` is indexed by time, in rising order."""

    model: MeasurementModel
    auxiliary: pd.DataFrame
    readings: Floats  # (intervals, channels); NaN where silent or found false
    states: Floats  # estimated from the readings; NaN where they gave no estimate

    @classmethod
    def of(cls, model: MeasurementModel, auxiliary: pd.DataFrame, readings: Floats) -> Self:
        """Estimate each interval's state, and blank the readings that contradict it.

        Where a clock had turned or a tap had moved, the state and the readings become those that
        the same loads and sources give without that.
        """
        readings = np.where(model.set_aside, np.nan, readings)
        solver = LeastSquares.of(model, model.transformers, carried_setpoints(model))
        solver, usable = with_vague_guesses(solver), tame(model, readings)
        n, m = model.grid.n_states, model.n_channels
        states = np.full((len(readings), n), np.nan)
        given = (np.where(use, row, np.nan) for use, row in zip(usable, readings, strict=True))
        moved, network = {}, Branches(model, np.ones(n, dtype=bool), model.transformers).stated
        for t, fit in enumerate(
            robust_fits(solver, given, _unseen(solver, seconds_of(auxiliary.index)))
        ):
            if fit is None:
                readings[t, ~usable[t]] = np.nan
                continue
            states[t] = fit.unknowns[:n]
            residuals = model.residuals(readings[t], (fit.targets - fit.residuals)[:m])
            readings[t] = np.where(np.abs(residuals) > _WRONG * model.sigma, np.nan, residuals)
            if (np.abs(fit.unknowns[n:][: network.n_taps]) > _MOVED).any():
                moved[t] = linearise(network, fit.unknowns)[0][m : m + n]
        solved = np.flatnonzero(np.isfinite(states[:, 0])).tolist()
        if moved:
            states[list(moved)] = model.power_flow.solve(np.array(list(moved.values())))
        for t in solved:
            readings[t] += model.measure(states[t])
        return cls(model, auxiliary, readings, states)

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, rows: Bools | Ints) -> "History":
        return History(
            self.model, self.auxiliary.iloc[rows], self.readings[rows], self.states[rows]
        )

    @property
    def seconds(self) -> Ints:
        return seconds_of(self.auxiliary.index)

    @property
    def solved(self) -> Bools:
        return np.isfinite(self.states[:, 0])


def _unseen(solver: LeastSquares, seconds: Ints) -> Floats:
    """Draws of the set-points that no meter sees, so that the prior does not claim to know them.

    They have twice the variance that is meant, since training takes the noise's off.
    """
    flow, carried = solver.model.power_flow, solver.carried
    base, sigma = flow.base_setpoints[carried], flow.unseen_sigma[carried]
    if not carried.any():
        return np.zeros((len(seconds), 0))
    normal = np.array([generator("unseen", t).standard_normal(len(base) + 1) for t in seconds])
    level = _LEVEL * base * np.isin(flow.quantity[carried], ("p", "q"))
    return base + normal[:, :1] * level + np.sqrt(2) * sigma * normal[:, 1:]
