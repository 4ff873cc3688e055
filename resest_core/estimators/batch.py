"""A run of estimates as columns by bus and by meter, in pandapower's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from resest_core.array_types import Arrays, Bools, Floats, Strings
from resest_core.estimators.base import Event, SnapshotEstimate, Status
from resest_core.measurement.model import MeasurementModel

EVENT_COLUMNS = {
    **{"kind": object, "element_type": object, "element": np.int64},
    **{"size": float, "probability": float, "confirmed": bool},
}


@dataclass(frozen=True, eq=False)
class EstimateBatch:
    """Row t of each array is one interval."""

    model: MeasurementModel
    states: Floats
    deviations: Floats
    bounds: Floats
    unobserved: Bools
    status: Strings
    failed: Bools
    alarm: Bools
    score: Floats
    flagged: Bools
    handovers: int
    cause: Strings
    events: Sequence[tuple[Event, ...]]

    @classmethod
    def of(cls, model: MeasurementModel, estimates: Sequence[SnapshotEstimate]) -> Self:
        def stacked(name: str, absent: float | bool = np.nan) -> np.ndarray:
            blank = np.full(model.grid.n_states, absent)
            return np.array([blank if (v := getattr(e, name)) is None else v for e in estimates])

        return cls(
            model,
            stacked("state"),
            stacked("deviation"),
            stacked("bound"),
            stacked("unobserved", False),
            np.array([str(estimate.status) for estimate in estimates]),
            np.array([estimate.status.failed for estimate in estimates]),
            stacked("alarm"),
            stacked("score"),
            stacked("flagged"),
            sum(estimate.handovers for estimate in estimates),
            np.array([estimate.cause if estimate.alarm else "" for estimate in estimates]),
            [estimate.events for estimate in estimates],
        )

    @property
    def usable_states(self) -> Floats:
        """NaN where the estimate failed, even if it left its last iterate."""
        return np.where(self.failed[:, None], np.nan, self.states)

    def by_bus(self) -> Arrays:
        """Columns with a row for each interval and bus."""
        grid = self.model.grid
        voltage = grid.voltages(self.states)
        status = np.repeat(self.status.astype(object)[:, None], len(grid.buses), axis=1)
        if self.unobserved.any():  # the other buses of such an interval are well measured
            unseen = np.add(*grid.by_bus(self.unobserved.astype(float))) > 0
            status[(status == Status.PRIOR_CARRIED) & ~unseen] = str(Status.OK)
        columns = {"vm_pu": np.abs(voltage), "va_degree": np.degrees(np.angle(voltage))}
        columns |= {"bus": np.tile(grid.buses, len(voltage)), "status": status}
        for name, values in (("std", self.deviations), ("bound", self.bounds)):
            magnitude, angle = grid.by_bus(values)
            columns |= {f"vm_{name}_pu": magnitude, f"va_{name}_degree": np.degrees(angle)}
        return {name: column.ravel() for name, column in columns.items()}

    def by_meter(self) -> Arrays:
        """Columns with a row for each interval and live meter."""
        names = self.model.meters.name[self.model.live].astype(object)
        return {
            "meter": np.tile(names, len(self.score)),
            "flagged": self.spread_to_meters(self.flagged),
            "score": self.spread_to_meters(self.score),
        }

    def by_event(self) -> Arrays:
        """Columns with a row for each event. `interval` counts the batch's intervals from 0."""
        events = [event for standing in self.events for event in standing]
        counts = [len(standing) for standing in self.events]
        return {"interval": np.repeat(np.arange(len(counts)), counts)} | {
            name: np.array([getattr(event, name) for event in events], dtype=dtype)
            for name, dtype in EVENT_COLUMNS.items()
        }

    def spread_to_meters(self, by_channel: np.ndarray) -> np.ndarray:
        return by_channel[:, self.model.channel[self.model.live]].ravel()
