"""A network reduced to the arrays that estimation needs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from resest_core.array_types import Bools, Complexes, Floats, Ints, Strings

PQ, PV, SLACK = 1, 2, 3
SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
# The branches that the first release gave ends. Fingerprints and full metering keep to them.
PLAIN_BRANCHES = ("line", "trafo")


def _no_text() -> Strings:
    return np.zeros(0, dtype=str)


@dataclass(frozen=True, eq=False)
class Grid:
    """Admittances and the base case, in per unit and radians.

    A *node* is an electrical point. Buses joined by closed switches share one, and the open end
    of a line or the star point of a transformer is a node with no bus. The *state* is the angle
    of every node but one reference for each island, then the magnitude of every node.
    """

    base_mva: float
    buses: Ints  # pandapower's index of each supplied bus
    bus_node: Ints
    bus_injects: Bools  # whether a load or a source is connected
    bus_position: Floats  # (buses, 2), NaN where the network has no coordinates
    admittance: csr_array  # (nodes, nodes), as `tidy` leaves it
    shunt: Complexes  # (nodes,)
    node_type: Ints
    reference: Bools
    base_voltage: Complexes
    # Branch ends, named "line 3 from": the current is own · V[node] + mutual · V[other].
    # Branch b has the ends 2b and 2b + 1. A trafo3w is three branches, to ends such as "hv_star".
    end_name: Strings
    end_node: Ints
    end_other: Ints
    end_own: Complexes
    end_mutual: Complexes
    dead: Strings  # elements that exist but are out of service or unsupplied, as "line 4"
    load_node: Ints
    load_power: Complexes
    source_node: Ints
    source_power: Floats
    network: str = ""  # a `Network` as JSON; empty in a prior of format 1
    # What follows is empty in a prior of an earlier release.
    node_kv: Floats = field(default_factory=lambda: np.zeros(0))  # nominal; NaN if not known
    # Every bus and branch, as "line 4", with its identifier and name in the user's file, or "".
    element: Strings = field(default_factory=_no_text)
    element_id: Strings = field(default_factory=_no_text)
    element_name: Strings = field(default_factory=_no_text)
    # The branches of a file that counts them in one list, and the end that it calls `from`.
    row_number: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    row_from_end: Strings = field(default_factory=_no_text)

    @property
    def n_nodes(self) -> int:
        return len(self.node_type)

    @cached_property
    def n_angles(self) -> int:
        return int((~self.reference).sum())

    @property
    def n_states(self) -> int:
        return self.n_angles + self.n_nodes

    @cached_property
    def angle_index(self) -> Ints:
        """Where each node's angle stands in the state; -1 for a reference."""
        return np.where(self.reference, -1, np.cumsum(~self.reference) - 1)

    @cached_property
    def island(self) -> Ints:
        """The island of each node, counted from 0."""
        return islands(self.admittance)

    @cached_property
    def state_node(self) -> Ints:
        return np.concatenate([np.flatnonzero(~self.reference), np.arange(self.n_nodes)])

    @cached_property
    def base_state(self) -> Floats:
        angles = np.angle(self.base_voltage)[~self.reference]
        return np.concatenate([angles, np.abs(self.base_voltage)])

    @cached_property
    def state_names(self) -> list[str]:
        bus_of = dict(zip(self.bus_node[::-1].tolist(), self.buses[::-1].tolist(), strict=True))
        return [
            f"{'va' if index < self.n_angles else 'vm'}_"
            + (f"bus_{bus_of[node]}" if node in bus_of else f"inner_node_{node}")
            for index, node in enumerate(self.state_node.tolist())
        ]

    @cached_property
    def end_index(self) -> dict[str, int]:
        """Where each name stands in `end_name`."""
        return {name: end for end, name in enumerate(self.end_name.tolist())}

    @cached_property
    def end_branch(self) -> Strings:
        """The branch of each end, as "line 3"."""
        return np.array([name.rpartition(" ")[0] for name in self.end_name.tolist()], dtype=str)

    @cached_property
    def own_names(self) -> dict[str, tuple[str, str]]:
        """The identifier and the name that the user's file gives each element, such as "bus 3"."""
        given = zip(self.element_id.tolist(), self.element_name.tolist(), strict=True)
        return dict(zip(self.element.tolist(), given, strict=True))

    def node_voltages(self, state: Floats) -> Complexes:
        angles = np.where(self.reference, np.angle(self.base_voltage), state[self.angle_index])
        return np.asarray(state[self.n_angles :] * np.exp(1j * angles), dtype=complex)

    def end_power(self, voltage: Complexes) -> Complexes:
        """What flows into each branch end, given the nodes' voltages."""
        current = self.end_own * voltage[self.end_node] + self.end_mutual * voltage[self.end_other]
        return voltage[self.end_node] * np.conj(current)

    def by_bus(self, values: Floats, at_reference: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Split (..., states) into the magnitude part and the angle part of each bus."""
        angles = np.empty((*values.shape[:-1], self.n_nodes))
        angles[...] = at_reference
        angles[..., ~self.reference] = values[..., : self.n_angles]
        magnitudes = values[..., self.n_angles :][..., self.bus_node]
        return magnitudes, np.where(np.isnan(magnitudes), np.nan, angles[..., self.bus_node])

    def voltages(self, states: Floats) -> Complexes:
        """The complex voltage of each bus, (..., buses)."""
        magnitudes, angles = self.by_bus(states, np.angle(self.base_voltage))
        return magnitudes * np.exp(1j * angles)

    def states_of(self, vm_pu: Floats, va_degree: Floats) -> Floats:
        """States from (..., buses) tables. A node with no bus takes no current from outside."""
        voltage = np.zeros((*vm_pu.shape[:-1], self.n_nodes), dtype=complex)
        voltage[..., self.bus_node] = vm_pu * np.exp(1j * np.radians(va_degree))
        inner = np.setdiff1d(np.arange(self.n_nodes), self.bus_node)
        if len(inner) and voltage.size:
            flat, rows = voltage.reshape(-1, self.n_nodes), self.admittance[inner]
            flat[:, inner] = splu(rows[:, inner].tocsc()).solve(-(rows @ flat.T)).T
        angles = np.angle(self.base_voltage) + np.angle(voltage / self.base_voltage)
        return np.concatenate([angles[..., ~self.reference], np.abs(voltage)], axis=-1)


def tidy(admittance: Any) -> csr_array:
    """A copy of a dense or sparse matrix, with sorted columns and no stored zero."""
    matrix = csr_array(admittance, dtype=complex, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.data += 0  # so that no part is −0, which a digest tells from 0
    return matrix


def islands(admittance: csr_array) -> Ints:
    return connected_components(admittance != 0, directed=False)[1].astype(np.int64)


def references(admittance: csr_array, node_type: Ints) -> Bools:
    """The first slack of each island. The angles of further slacks are estimated."""
    island = islands(admittance)
    slacks = np.flatnonzero(node_type == SLACK)
    reference = np.zeros(len(node_type), dtype=bool)
    reference[slacks[np.unique(island[slacks], return_index=True)[1]]] = True
    return reference


def total_vector_error(grid: Grid, estimated: Floats, true: Floats) -> Floats:
    """The largest |V̂ − V| / |V| over the buses; NaN where there is no estimate."""
    voltage = grid.voltages(true)
    return (np.abs(grid.voltages(estimated) - voltage) / np.abs(voltage)).max(axis=-1)
