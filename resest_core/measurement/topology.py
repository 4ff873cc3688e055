"""The measurement model of each topology that reported switching leads to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.errors import InputError, ModelMismatchError, UnobservableError, listing
from resest_core.grid.grid import Grid
from resest_core.grid.switching import Changes, Switching, switched_grid
from resest_core.measurement.meters import Meters
from resest_core.measurement.model import MeasurementModel


@dataclass(frozen=True, eq=False)
class Topology:
    """The `reference` model's meters, on its network as that is switched for a time."""

    reference: MeasurementModel
    changes: Changes
    supplied: Ints  # the buses
    grid: Grid | None  # None if no branch is supplied
    meters: Meters | None = None  # the same, if they are described anew

    @cached_property
    def model(self) -> MeasurementModel | None:
        """None if there is nothing left to measure."""
        if self.grid is None:
            return None
        if self.grid is self.reference.grid:
            return self.reference
        meters = self.meters or self.reference.meters
        try:
            return MeasurementModel(self.grid, meters, False, self.reference.corrections)
        except UnobservableError:
            return None


def topologies(
    model: MeasurementModel, switching: Switching | None, seconds: Floats | Ints
) -> Iterator[tuple[Topology, Ints]]:
    """Each distinct topology, with the places in `seconds` at which it stands."""
    always = {Changes(): np.arange(len(seconds))}
    for changes, rows in (switching.periods(model.grid, seconds) if switching else always).items():
        try:
            topology = _topology(model, changes)
        except InputError as error:
            raise ModelMismatchError(
                f"switching: at {np.datetime64(int(seconds[rows[0]]), 's')}Z, with "
                f"{listing(sorted(changes))}, {error}; check these rows"
            ) from None
        yield topology, rows


@lru_cache(maxsize=32)  # the same few come back day after day, and in every scenario
def _topology(model: MeasurementModel, changes: Changes) -> Topology:
    grid = switched_grid(model.grid, changes) if changes else model.grid
    if isinstance(grid, Grid):
        return Topology(model, changes, grid.buses, grid)
    return Topology(model, changes, grid, None)
