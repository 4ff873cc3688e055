"""What a prior learns from: past readings, cleaned, and the auxiliary data beside them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Floats, Ints
from resest_core.grid import ac
from resest_core.measurement.least_squares import least_squares, without_bad_data
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import unobservable_states

_WILD = 12.0  # robust standard deviations from a meter's median; a round choice
_REFIT_RATE = 1e-3  # how often an honest snapshot is searched for bad data; a round choice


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
        """Estimate each interval's state, and blank the readings that contradict it."""
        readings = readings.copy()
        table = pd.DataFrame(readings)
        distance = (table - table.median()).abs()
        # The 90th percentile, so that a plant that runs a fifth of the time is not wild.
        # For a normal variable it is 1.645 standard deviations.
        spread = np.maximum(distance.quantile(0.9).to_numpy() / 1.645, model.sigma)
        tame = distance.to_numpy() <= _WILD * spread
        states = np.full((len(readings), model.grid.n_states), np.nan)
        start = model.grid.base_state
        for interval, row in enumerate(readings):
            present = np.isfinite(row)
            found = _state(model, row, tame[interval], start)
            if found is not None:
                start = states[interval] = found
                wrong = np.abs(row - model.measure(found)) > 6 * model.sigma  # a round choice
            else:
                wrong = ~tame[interval]
            row[present & wrong] = np.nan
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


def _state(model: MeasurementModel, row: Floats, use: Bools, start: Floats) -> Floats | None:
    rows, readings = ac.select(model.rows, use), row[use]
    if not use.all() and unobservable_states(rows, model.grid.base_state).any():
        return None
    fit = least_squares(rows, readings, model.sigma[use] ** -2, start, tolerance=1e-5)
    fit = without_bad_data(rows, readings, fit, 1.0 - model.virtual[use], start, _REFIT_RATE)
    return fit.state if fit.converged else None
