"""A grid and its meters as a function from states to readings."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from resest_core.array_types import Arrays, Floats
from resest_core.digests import digest
from resest_core.errors import ModelMismatchError, UnobservableError, listing
from resest_core.grid import ac, rows
from resest_core.grid.grid import Grid
from resest_core.grid.power_flow import PowerFlow
from resest_core.grid.stored import grid_from_arrays, grid_to_arrays, identifying_arrays
from resest_core.linalg.sparse import dense
from resest_core.measurement.meters import Meters
from resest_core.schema import Schema, same_names

# A zero injection's deviation, as a share of the best power meter's; a round choice.
_EXACTNESS = 0.05
_METERS = Schema(
    Meters,
    "meters",
    same_names("name quantity element_type element side std_dev counts_shunt trusted"),
)


class MeasurementModel:
    """y = h(x) + noise, in per unit and radians, with one entry of y for each *channel*.

    A channel is a meter, but for three cases. The injection meters of buses that a closed switch
    joins are summed, since only their sum is a function of the state. A meter on a dead element
    has no channel. A node where nothing injects and no meter says so gets a `virtual` channel,
    which always reads zero and is never false.

    Injection meters that do not add up to their joined buses' total are an error in a meter list.
    After a switching they are not: without `strict`, they have no channel.
    """

    def __init__(self, grid: Grid, meters: Meters, strict: bool = True) -> None:
        self.grid, self.meters, self.strict = grid, meters, strict
        groups = _channels(grid, meters, strict)
        if not groups:
            raise UnobservableError(
                "every meter is on an element that is out of service or unsupplied"
            )
        zeros = _unmetered_zero_injections(grid, groups)
        ends = {name: index for index, name in enumerate(grid.end_name.tolist())}
        places = [(q, node, -1 if node >= 0 else ends[meters.place(m[0])]) for q, node, m in groups]
        described = [
            rows.at_node(grid, quantity, node, bool(meters.counts_shunt[members].any()))
            if node >= 0
            else rows.at_branch_end(grid, quantity, end)
            for (quantity, node, end), (_, _, members) in zip(places, groups, strict=True)
        ]
        # What each channel measures, at a node or else at a branch end; the other is -1.
        places += [(*zero, -1) for zero in zeros]
        self.quantity, self.node, self.end = map(np.array, zip(*places, strict=True))
        self.rows = rows.stack(grid, described + [rows.at_node(grid, *zero) for zero in zeros])
        self.n_channels = len(groups) + len(zeros)
        self.virtual = np.arange(self.n_channels) >= len(groups)
        self.channel = np.full(len(meters), -1)
        for channel, (_, _, members) in enumerate(groups):
            self.channel[members] = channel
        self.live = self.channel >= 0
        self.trusted = ~self.virtual
        self.trusted[self.channel[self.live & ~np.asarray(meters.trusted)]] = False
        self.unit = np.select(
            [meters.quantity == "v", meters.quantity == "va"], [1.0, 180 / np.pi], grid.base_mva
        )
        self._sum = sparse.csr_array(
            (1 / self.unit[self.live], (self.channel[self.live], np.flatnonzero(self.live))),
            shape=(self.n_channels, len(meters)),
        )
        self.sigma = np.sqrt(self._sum.power(2) @ meters.std_dev**2)
        power = self.sigma[(self.rows.kind == ac.POWER) & ~self.virtual]
        self.sigma[self.virtual] = _EXACTNESS * (power.min() if len(power) else 1e-3)

    def measure(self, states: Floats) -> Floats:
        """h(x), from (..., states) to (..., channels)."""
        flat = np.array(states, dtype=float, order="C").reshape(-1, self.grid.n_states)
        return ac.evaluate(self.rows, flat).reshape(*states.shape[:-1], self.n_channels)

    def jacobian(self, state: Floats) -> Floats:
        """H(x) as a dense (channels, states) array. The estimators use the sparse form."""
        return dense(ac.linearise(self.rows, np.array(state, dtype=float))[1])

    def to_channels(self, readings: Floats) -> Floats:
        """(intervals, meters) in the meters' units to (intervals, channels); NaN is silence."""
        values = (self._sum @ np.where(np.isfinite(readings), readings, np.nan).T).T
        values = np.clip(values, -1e9, 1e9)  # false beyond doubt, and still safe to square
        angles = self.rows.kind == ac.ANGLE
        turns = np.round((values[:, angles] - self.base_values[angles]) / (2 * np.pi))
        values[:, angles] -= 2 * np.pi * turns
        return np.ascontiguousarray(values)

    def to_meters(self, values: Floats) -> Floats:
        """The inverse of `to_channels`. Meters that share a channel take equal parts of it."""
        parts = np.bincount(self.channel[self.live], minlength=self.n_channels)[self.channel]
        return np.where(self.live, values[..., self.channel] * self.unit / parts.clip(1), np.nan)

    @cached_property
    def channel_names(self) -> list[str]:
        return [
            " + ".join(self.meters.name[self.channel == channel]) or "zero injection"
            for channel in range(self.n_channels)
        ]

    @cached_property
    def base_values(self) -> Floats:
        return self.measure(self.grid.base_state)

    @cached_property
    def power_flow(self) -> PowerFlow:
        return PowerFlow(self.grid)

    @cached_property
    def fingerprint(self) -> str:
        """Lakes hold it. So it leaves out `trusted` while no meter is."""
        arrays = identifying_arrays(self.grid) | _METERS.write(self.meters)
        if not arrays["meters.trusted"].any():
            del arrays["meters.trusted"]
        return digest(*arrays.values())

    def to_arrays(self) -> Arrays:
        return grid_to_arrays(self.grid) | _METERS.write(self.meters)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "MeasurementModel":
        return cls(grid_from_arrays(arrays), _METERS.read(arrays))


def _channels(grid: Grid, meters: Meters, strict: bool) -> list[tuple[str, int, list[int]]]:
    """For each real channel: its quantity, its node (-1 on a branch) and its meters."""
    node_of = dict(zip(grid.buses.tolist(), grid.bus_node.tolist(), strict=True))
    fused = np.bincount(grid.bus_node, minlength=grid.n_nodes) > 1
    dead = set(grid.dead.tolist())
    groups: dict[tuple[str, int, int], list[int]] = defaultdict(list)
    for index, quantity in enumerate(meters.quantity.tolist()):
        kind, element = meters.element_type[index], int(meters.element[index])
        if f"{kind} {element}" not in dead:
            node = node_of[element] if kind == "bus" else -1
            summed = node >= 0 and fused[node] and quantity in ("p", "q")
            groups[quantity, node, -1 if summed else index].append(index)
    channels = []
    for (quantity, node, single), members in groups.items():
        if single < 0:
            if not strict:  # the first meter at each bus serves
                first = np.unique(meters.element[members], return_index=True)[1]
                members = [members[place] for place in sorted(first)]
            try:
                _check_sum(grid, meters, quantity, node, members)
            except ModelMismatchError:
                if strict:
                    raise
                continue
        channels.append((quantity, node, members))
    return channels


def _check_sum(grid: Grid, meters: Meters, quantity: str, node: int, members: list[int]) -> None:
    joined = grid.bus_node == node
    metered = meters.element[members].tolist()
    lacking = sorted(set(grid.buses[joined & grid.bus_injects].tolist()) - set(metered))
    if lacking or len(set(metered)) < len(metered):
        fix = f"add a {quantity} meter at bus {listing(lacking)}" if lacking else "keep one a bus"
        raise ModelMismatchError(
            f"meter {listing(meters.name[members])}: closed switches join buses "
            f"{listing(grid.buses[joined])}, so only their total {quantity} can be used; "
            f"{fix}, or remove these"
        )


def _unmetered_zero_injections(
    grid: Grid, groups: list[tuple[str, int, list[int]]]
) -> list[tuple[str, int]]:
    # A network drawn without any load says nothing of where power is taken.
    injecting = grid.bus_node[grid.bus_injects] if len(grid.load_node) else grid.bus_node
    metered = {(quantity, node) for quantity, node, _ in groups}
    passive = np.setdiff1d(np.arange(grid.n_nodes), injecting).tolist()
    return [(q, node) for node in passive for q in "pq" if (q, node) not in metered]
