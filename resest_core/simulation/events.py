"""Events: what really happens to the grid, in the truth and on every meter."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from resest_core.array_types import Complexes, Floats
from resest_core.estimators.base import Event
from resest_core.grid import changes
from resest_core.grid.grid import PV, SLACK, Grid
from resest_core.measurement.model import MeasurementModel
from resest_core.simulation.episode import AttackContext, Episode

# Both are part of the scenarios' definitions in docs/method.md: round choices, not tuned.
_LARGEST_LOADS = 4
_TAP_MOVE = 0.025


@dataclass(frozen=True)
class TrueEvent:
    """What happened, in the terms of an estimator's `Event`."""

    kind: str
    element_type: str
    element: int
    other_kinds: tuple[str, ...] = ()  # that describe it as well
    joined_buses: tuple[int, ...] = ()  # by closed switches, so no meter tells them from `element`

    def is_named_by(self, event: Event) -> bool:
        return (
            event.kind in (self.kind, *self.other_kinds)
            and event.element_type == self.element_type
            and event.element in (self.element, *self.joined_buses)
        )


@dataclass(frozen=True, eq=False)
class Change:
    """An event, with the grid that it leaves, and the set-points and loads of each interval."""

    event: TrueEvent
    grid: Grid
    setpoints: Floats
    loads: Complexes


@dataclass(frozen=True)
class Targets:
    """The elements of a grid that a scenario can strike."""

    find: Callable[[Grid], Sequence[int]]
    description: str


Happening = Callable[[Episode, int], Change]  # what happens to one of the `Targets`


def _generator_nodes(grid: Grid) -> list[int]:
    return np.flatnonzero(grid.node_type == PV).tolist()


def _largest_loads(grid: Grid) -> list[int]:
    """The slack takes up a change at its own bus, and neither a state nor a meter moves."""
    power = np.where(grid.node_type[grid.load_node] == SLACK, 0.0, grid.load_power.real)
    largest = np.argsort(-power, kind="stable")[:_LARGEST_LOADS]
    return largest[power[largest] > 0].tolist()


GENERATORS = Targets(_generator_nodes, "generator in service at a bus other than the slack's")
LOADS = Targets(_largest_loads, "load in service at a bus other than the slack's")
LINES = Targets(changes.meshed_lines, "line whose loss leaves every bus supplied")
TRANSFORMERS = Targets(
    lambda grid: list(changes.branches(grid, "trafo")), "two-winding transformer in service"
)


def generator_trip(episode: Episode, node: int) -> Change:
    """The bus loses its generation, every unit of it, and stops holding its voltage."""
    model, setpoints, loads = episode.context.model, _setpoints(episode), episode.loads
    grid, at_node = model.grid, model.grid.load_node == node
    generated, load = grid.source_power[grid.source_node == node].sum(), loads[:, at_node].sum(1)
    active = grid.angle_index[node]
    # Storage, motors and wards stay at their base-case power in the twin.
    others = model.power_flow.base_setpoints[active] + generated
    others -= grid.load_power[at_node].real.sum()
    setpoints[:, active], setpoints[:, grid.n_angles + node] = load.real + others, load.imag
    kinds = ("injection", "voltage") if generated else ("voltage", "injection")
    after = changes.without_generation(grid, node)
    return Change(_at_node(grid, node, *kinds), after, setpoints, loads)


def load_loss(episode: Episode, load: int) -> Change:
    """The load's P and Q fall by the share `level`, and the slack takes up the difference."""
    model, loads = episode.context.model, episode.loads
    grid, node = model.grid, int(model.grid.load_node[load])
    change = np.zeros((len(loads), grid.n_nodes), dtype=complex)
    change[:, node] = -episode.level * loads[:, load]
    loads[:, load] += change[:, node]
    setpoints = _setpoints(episode) + model.power_flow.consumption(change)
    return Change(_at_node(grid, node, "injection"), grid, setpoints, loads)


def line_outage(episode: Episode, line: int) -> Change:
    after = changes.without_branch(episode.context.model.grid, "line", line)
    return Change(TrueEvent("outage", "line", line), after, _setpoints(episode), episode.loads)


def tap_move(episode: Episode, trafo: int) -> Change:
    """The ratio moves up or down, with even odds."""
    factor = 1 + _TAP_MOVE * float(episode.signs(1)[0])
    after = changes.with_ratio(episode.context.model.grid, trafo, factor)
    return Change(TrueEvent("tap", "trafo", trafo), after, _setpoints(episode), episode.loads)


def draw_event(
    episode: Episode, happening: Happening, targets: Targets, standing: Collection[TrueEvent] = ()
) -> tuple[TrueEvent, AttackContext] | None:
    """A random event that leaves a power flow throughout the episode, or None if none does.

    With it comes the day as the event leaves it: the changed grid, and in the episode's rows the
    new states, loads and readings. The readings keep their noise.
    """
    context, rows = episode.context, episode.rows
    for target in episode.rng.permutation(targets.find(context.model.grid)).tolist():
        change = happening(episode, target)
        if change.event in standing:
            continue
        model = context.model
        if change.grid is not model.grid:
            model = MeasurementModel(change.grid, model.meters)
        solved = model.power_flow.solve(change.setpoints, episode.states[0])
        if np.isfinite(solved).all():
            states, loads = context.states.copy(), context.loads.copy()
            states[rows], loads[rows], readings = solved, change.loads, context.readings.copy()
            readings[rows] += model.measure(solved) - context.model.measure(episode.states)
            after = replace(context, model=model, states=states, loads=loads, readings=readings)
            return change.event, after
    return None


def _setpoints(episode: Episode) -> Floats:
    return episode.context.model.power_flow.setpoints(episode.states)


def _at_node(grid: Grid, node: int, kind: str, *other_kinds: str) -> TrueEvent:
    bus, *joined = grid.buses[grid.bus_node == node].tolist()
    return TrueEvent(kind, "bus", bus, other_kinds, tuple(joined))
