"""Name what happened on the grid, and ask whether a trusted meter bears it out."""

from dataclasses import dataclass, replace

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.estimators.base import Event
from resest_core.estimators.bayes.fitting.problem import Problem
from resest_core.estimators.bayes.fitting.propagation import ABSENT, Posterior
from resest_core.estimators.bayes.fitting.structure import Structure
from resest_core.grid.grid import Grid
from resest_core.linalg import ldl
from resest_core.linalg.sparse import times, transposed_times

# In standard deviations. Chosen on the twin's days of 2017 and June 2018, of whose clean intervals
# under 1% then show an event. A held voltage moves the estimate most, so less is asked of it.
_UNUSUAL, _UNUSUAL_VOLTAGE = 4.5, 3.5
# Strange auxiliary data widens the prior. An attacker could wait for that, so only the limit of a
# power follows it, and at most to this many times the variance. Chosen on June 2018's hot days.
_MOST_WIDENED = 3.0
_NO_WEATHER = 0.99  # weather moves all loads together, so a common jump must be this sure
_CARRIED = 3.0  # by which a common factor must move a set-point for its bus to be named
_PAST_LIMIT = 0.75  # the least probability of an event that a limit names; a round choice
_WELL_WITHIN = 0.9  # of a state's limit: the rest allows for the power flow's curvature
_UNFIXED = 0.01  # per unit: a failure's error
BORNE_OUT = 4.0  # a round choice: by which the trusted meters must tell an event from none


@dataclass(frozen=True, eq=False)
class Happening:
    """The changes of one bus's set-points, or of one branch, and their rows in `events`."""

    events: tuple[Event, ...]
    setpoints: Ints
    outages: tuple[int, ...] = ()

    @property
    def confirmed(self) -> bool:
        return self.events[0].confirmed


def deviations(problem: Problem, fit: Posterior) -> Floats:
    """How far each set-point is from the prior's."""
    return -(fit.residuals + times(problem.equations.linear, fit.unknowns))[problem.setpoints]


def common_jump(problem: Problem, fit: Posterior) -> Floats:
    """For each factor, the probability that it moved as it does not on an ordinary day."""
    return fit.classes[problem.factors, 2:].sum(axis=1)


def unusual_squares(structure: Structure) -> Floats:
    """For each set-point, the squared z-score from which it has an event."""
    return np.where(structure.power, _UNUSUAL, _UNUSUAL_VOLTAGE) ** 2 + structure.multiplicity


def most_widened(structure: Structure) -> Floats:
    """For each set-point, the prior's spread up to which its limit follows. A ratio has none."""
    return np.where(structure.extra, np.inf, np.where(structure.power, _MOST_WIDENED, 1.0))


def probabilities(problem: Problem, fit: Posterior) -> Floats:
    """That each set-point moved by more than the prior errs: by itself, with a factor, or with
    others that together take a state too far."""
    rows, variances = problem.setpoints, problem.mixtures.variances[problem.setpoints, 0]
    misses, spreads = fit.misses[rows], fit.spreads[rows]
    departure = problem.departure
    widened = np.minimum(departure.spread, most_widened(problem.structure))
    limit = unusual_squares(problem.structure)
    unusual = misses**2 > limit * (spreads + variances)
    own = np.where(unusual, 1 - fit.classes[rows, 0], problem.p_jump(fit))
    # The classes follow the whole spread, and so call ordinary what only that has made so.
    hidden = ~unusual & (misses**2 > limit * (spreads + variances * widened / departure.spread))
    own[hidden] = own[hidden].clip(_PAST_LIMIT)
    if (common := common_jump(problem, fit).max()) > _NO_WEATHER:
        carried = deviations(problem, fit) ** 2 > _CARRIED**2 * (variances + fit.leverage[rows])
        own = np.maximum(own, common * carried)
    n = len(departure.state)
    near = (np.abs(fit.unknowns[:n] - departure.state) < _WELL_WITHIN * departure.limits).all()
    if own.max() > 0.5 or not near:
        culprits = departure.culprits((deviations(problem, fit) * (own <= 0.5))[:n])
        own[:n][culprits] = _PAST_LIMIT
    return own


def happenings(
    problem: Problem, fit: Posterior, outages: dict[int, float], chances: Floats
) -> list[Happening]:
    """Those of `outages`, each with its probability, and of set-points with `chances` over ½."""
    if not outages and chances.max() <= 0.5:
        return []
    grid, moved = problem.structure.model.grid, deviations(problem, fit)
    structure, branches, found = problem.structure, problem.structure.branches, []
    for branch, chance in outages.items():
        size = grid.base_mva * branches.power(problem.start, branch)
        event = _on_branch(grid, "outage", branch, size, chance)
        found.append(Happening((event,), np.zeros(0, dtype=np.int64), (branch,)))
    for tap in np.flatnonzero(structure.tap & (chances > 0.5)):
        branch = branches.transformers[tap - grid.n_states]
        event = _on_branch(grid, "tap", branch, moved[tap], chances[tap])
        found.append(Happening((event,), np.array([tap])))
    likely = np.flatnonzero(~structure.extra & (chances > 0.5))
    likely = likely[np.argsort(-np.abs(moved[likely]))]
    for node in dict.fromkeys(grid.state_node[likely].tolist()):
        here, events = likely[grid.state_node[likely] == node], []
        for kind, power, unit in (("injection", True, grid.base_mva), ("voltage", False, 1.0)):
            if len(own := here[problem.structure.power[here] == power]):
                size, chance = float(unit * moved[own[0]]), float(chances[own].max())
                events.append(Event(kind, "bus", bus_at(grid, own[0]), size, chance, False))
        found.append(Happening(tuple(events), here))
    return _judged(problem, fit, found) if len(problem.trusted) else found


def variance_of_lookalikes(problem: Problem, fit: Posterior, chances: Floats) -> Floats:
    """What each state is in doubt by, where a named tap or held voltage could be another one.

    Trusted meters confirm that something changed there, and not which. So the taps, and then the
    voltages, are left free, to see whether the meters still fix the size of the named change.
    """
    structure, rows = problem.structure, problem.setpoints
    kinds = structure.tap, structure.quantity == "v"
    found = np.zeros(structure.model.grid.n_states)
    named = rows.start + np.flatnonzero((chances > 0.5) & (kinds[0] | kinds[1]))
    for free in kinds if len(named) else ():
        precision, jumps = fit.precision.copy(), problem.mixtures.variances[rows, 2]
        precision[rows][free] = np.minimum(precision[rows], 1 / jumps)[free]
        loose = problem.fit(fit.unknowns, precision, frozen=1)
        for row in named[loose.leverage[named] > _UNFIXED**2]:
            slopes = transposed_times(loose.jacobian, 1.0 * (np.arange(len(precision)) == row))
            covariance = ldl.solve(problem.pattern, loose.factors, slopes)[: len(found)]
            found = np.maximum(found, covariance**2 / loose.leverage[row])
    return found


def bus_at(grid: Grid, setpoint: int) -> int:
    """Of buses that switches join, one with something connected. For a node with no bus, such as
    the open end of a line, the nearest."""
    node = grid.state_node[setpoint]
    first, stop = grid.admittance.indptr[node : node + 2]
    beside = (grid.bus_node[:, None] == grid.admittance.indices[first:stop]).any(axis=1)
    rank = 2.0 * (grid.bus_node == node) * (1 + grid.bus_injects)
    return int(grid.buses[np.argmax(rank + beside)])


def _on_branch(grid: Grid, kind: str, branch: int, size: float, probability: float) -> Event:
    element_type, element, _ = grid.end_name[2 * branch].split()
    return Event(kind, element_type, int(element), float(size), float(probability), False)


def _judged(problem: Problem, fit: Posterior, found: list[Happening]) -> list[Happening]:
    """An event is confirmed if the trusted meters and the prior alone show it, while the other
    events are free to be of any size. Otherwise two faked ones could vouch for each other."""
    model, rows = problem.structure.model, problem.setpoints
    alone = problem.regrouped(np.flatnonzero(~(model.trusted | model.virtual)), ABSENT)
    free, precision = np.hstack([one.setpoints for one in found]), alone.narrow.copy()
    precision[rows][free] = 1 / problem.mixtures.variances[rows][free, -1]
    seen = alone.fit(fit.unknowns, precision, frozen=10)
    own = seen.jacobian.values * (problem.equations.columns < problem.equations.n_states)
    unsure = ldl.variances(problem.pattern, seen.jacobian._replace(values=own), seen.factors)[1]
    claimed, shown = deviations(problem, fit), deviations(problem, seen)
    clear = np.minimum(claimed**2, claimed * shown) > BORNE_OUT**2 * unsure[rows]
    outages = {branch for one in found for branch in one.outages}

    def confirmed(one: Happening) -> bool:
        if not one.outages:
            return bool(clear[one.setpoints].any())
        restored = alone.without_branches(tuple(outages - set(one.outages)))
        other = restored.fit(seen.unknowns, precision, frozen=10)
        return bool(precision @ (other.residuals**2 - seen.residuals**2) > BORNE_OUT**2)

    verdicts = [bool(np.isfinite(seen.evidence)) and confirmed(one) for one in found]
    return [
        replace(one, events=tuple(replace(event, confirmed=verdict) for event in one.events))
        for one, verdict in zip(found, verdicts, strict=True)
    ]
