"""Estimate each interval on the topology that stood then, and lay the results out together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from resest_core.array_types import Arrays, Bools, Floats, Ints
from resest_core.estimators.base import Estimator, EstimatorOptions, Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.estimators.bayes.alarm_tests import Memory
from resest_core.estimators.bayes.estimator import Bayes
from resest_core.estimators.reported_events import reported_events
from resest_core.grid.switching import Changes, Switching
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.topology import Topology, topologies
from resest_core.priors.alarm_statistics import MEMORY_INTERVALS, MEMORY_SECONDS
from resest_core.priors.prediction import PriorPrediction
from resest_core.priors.switched import SwitchedPrior

_KEPT = 4  # topologies whose estimators stay set up, beside the one in use; a round choice

Memories = Mapping[Changes, Memory]


@dataclass(frozen=True, eq=False)
class Period:
    """The intervals in which one topology stood. `results` is None if it has no model."""

    topology: Topology
    rows: Ints
    results: EstimateBatch | None


@dataclass(frozen=True, eq=False)
class SwitchedBatch(EstimateBatch):
    """Results on the reference model's states and channels, with NaN for what was not supplied.

    Where a switching splits a node or a channel, these arrays hold one of its parts. `by_bus` and
    `by_meter` are exact, since they are taken from each period's own results.
    """

    periods: Sequence[Period]
    buses: Ints  # those that `by_bus` has rows for
    live: Bools  # the meters that `by_meter` has rows for

    def with_all_energised(self) -> "SwitchedBatch":
        """With rows, too, for the buses and meters that are dead on the reference grid only."""
        supplied = [period.topology.supplied for period in self.periods]
        live = [period.results.model.live for period in self.periods if period.results]
        return replace(
            self,
            buses=np.unique(np.concatenate([self.buses, *supplied])),
            live=np.any([self.live, *live], axis=0),
        )

    def listed(self) -> tuple[Bools, Bools]:
        """Of the rows by bus and by meter `with_all_energised`, those that are alive on the
        reference grid or at their own time. So no interval's rows depend on another's topology."""
        whole, size = self.with_all_energised(), len(self.status)
        buses = np.tile(np.isin(whole.buses, self.model.grid.buses), (size, 1))
        meters = np.tile(self.model.live, (size, 1))
        for period in self.periods:
            buses[period.rows] |= np.isin(whole.buses, period.topology.supplied)
            meters[period.rows] |= period.results.model.live if period.results else False
        return buses.ravel(), meters[:, whole.live].ravel()

    def by_bus(self) -> Arrays:
        shape = len(self.status), len(self.buses)
        columns: Arrays = {name: np.full(shape, np.nan) for name in ("vm_pu", "va_degree")}
        columns["bus"] = np.tile(self.buses, (len(self.status), 1))
        columns["status"] = np.full(shape, str(Status.UNSUPPLIED), dtype=object)
        for name in ("vm_std_pu", "va_std_degree", "vm_bound_pu", "va_bound_degree"):
            columns[name] = np.full(shape, np.nan)
        for period in self.periods:
            supplied = period.topology.supplied
            _, here, there = np.intersect1d(self.buses, supplied, return_indices=True)
            cells = np.ix_(period.rows, here)
            columns["status"][cells] = str(Status.UNOBSERVABLE)
            for name, column in period.results.by_bus().items() if period.results else ():
                columns[name][cells] = column.reshape(len(period.rows), -1)[:, there]
        return {name: column.ravel() for name, column in columns.items()}

    def by_meter(self) -> Arrays:
        names, size = self.model.meters.name[self.live].astype(object), len(self.status)
        return {
            "meter": np.tile(names, size),
            "flagged": _by_meter(self.periods, "flagged", False)[:, self.live].ravel(),
            "score": _by_meter(self.periods, "score", np.nan)[:, self.live].ravel(),
        }


class TopologyEstimator:
    """An estimator on one topology, which remembers from one `run` to the next."""

    def __init__(
        self, topology: Topology, method: type[Estimator], options: EstimatorOptions
    ) -> None:
        self.topology = topology
        self.memory: Memory = ()
        self._estimator = method(topology.model, options) if topology.model else None
        self._reported = reported_events(topology)
        self._prior = None
        if method.uses_prior and topology.model and topology.model is not topology.reference:
            self._prior = SwitchedPrior(topology.reference, topology.model)

    def run(
        self, readings: Floats, predictions: Sequence[Any], seconds: Floats | Ints
    ) -> EstimateBatch | None:
        """Results on the topology's own model. Its reported events come first among the events."""
        if (estimator := self._estimator) is None:
            return None
        model = estimator.model
        if self._prior:
            predictions = self._prior.carry(predictions)
        whole_seconds = np.floor(seconds).astype(np.int64)
        if isinstance(estimator, Bayes):
            estimator.memory = self.memory
        found = estimator.run(model.to_channels(readings), predictions, whole_seconds)
        if isinstance(estimator, Bayes):
            self.memory = estimator.memory
        results = EstimateBatch.of(model, found)
        return replace(results, events=[self._reported + events for events in results.events])


class SwitchedEstimator:
    """An estimator for each topology. A series gives the same results in one `run` as in many.

    `memories` is all that one run hands to the next. It is replaced and never changed, so another
    estimator can go on from it.
    """

    def __init__(
        self, model: MeasurementModel, method: type[Estimator], options: EstimatorOptions
    ) -> None:
        self.model, self.method, self.options = model, method, options
        self.memories: Memories = {}
        self._estimators: dict[Changes, TopologyEstimator] = {}  # the latest in use comes last

    @staticmethod
    def remembers(method: type[Estimator]) -> bool:
        return issubclass(method, Bayes)

    def has_full_memory(self, topology: Topology) -> bool:
        """Whether it has no room for an older snapshot."""
        return len(self.memories.get(topology.changes, ())) > MEMORY_INTERVALS

    def run(
        self,
        readings: Floats,
        predictions: Sequence[PriorPrediction | None],
        seconds: Floats | Ints,
        standing: Iterable[tuple[Topology, Ints]],
    ) -> EstimateBatch:
        """Estimate from (intervals, meters) `readings`, in the meters' units.

        `predictions` are the prior's on `model`, the reference, and `standing` is as `topologies`
        gives it. The result is a `SwitchedBatch` if some interval has another topology.
        """
        periods, memories = [], dict(self.memories)
        for topology, rows in standing:
            estimator, given = self._on(topology), [predictions[row] for row in rows]
            estimator.memory = memories.get(topology.changes, ())
            own = readings if len(rows) == len(readings) else readings[rows]
            results = estimator.run(own, given, seconds[rows])
            memories[topology.changes] = estimator.memory
            periods.append(Period(estimator.topology, rows, results))
        oldest = np.floor(seconds[-1]) - MEMORY_SECONDS
        self.memories = {key: one for key, one in memories.items() if one and one[-1][0] >= oldest}
        if len(periods) == 1 and periods[0].results and not periods[0].topology.changes:
            return periods[0].results
        return _together(self.model, periods, len(seconds))

    def _on(self, topology: Topology) -> TopologyEstimator:
        kept = self._estimators
        found = kept.pop(topology.changes, None)
        for changes in list(kept)[:-_KEPT]:
            del kept[changes]
        kept[topology.changes] = found or TopologyEstimator(topology, self.method, self.options)
        return kept[topology.changes]


def estimate_switched(
    model: MeasurementModel,
    method: type[Estimator],
    options: EstimatorOptions,
    readings: Floats,
    predictions: Sequence[PriorPrediction | None],
    seconds: Floats | Ints,
    switching: Switching | None,
) -> EstimateBatch:
    """One `SwitchedEstimator.run`, with no memory of another."""
    standing = topologies(model, switching, seconds)
    return SwitchedEstimator(model, method, options).run(readings, predictions, seconds, standing)


def _together(model: MeasurementModel, periods: list[Period], size: int) -> SwitchedBatch:
    def gathered(name: str, absent: Any) -> list[Any]:
        column = [absent] * size
        for period in periods:
            for at, row in enumerate(period.rows if period.results else ()):
                column[row] = getattr(period.results, name)[at]
        return column

    def by_channel(name: str, absent: Any) -> np.ndarray:
        values = np.full((size, model.n_channels), absent)
        values[:, model.channel[model.live]] = _by_meter(periods, name, absent)[:, model.live]
        return values

    status, events = gathered("status", str(Status.UNSUPPLIED)), gathered("events", ())
    for period in periods:
        if period.results is None:
            reported = reported_events(period.topology)
            for row in period.rows:
                events[row] = reported
                if period.topology.grid:  # it is supplied, but has no meter left
                    status[row] = str(Status.UNOBSERVABLE)
    return SwitchedBatch(
        model=model,
        states=_by_state(periods, "states", np.nan),
        deviations=_by_state(periods, "deviations", np.nan),
        bounds=_by_state(periods, "bounds", np.nan),
        unobserved=_by_state(periods, "unobserved", False),
        status=np.array(status),
        failed=np.array(gathered("failed", True)),
        alarm=np.array(gathered("alarm", False)),
        score=by_channel("score", np.nan),
        flagged=by_channel("flagged", False),
        handovers=sum(period.results.handovers for period in periods if period.results),
        cause=np.array(gathered("cause", "")),
        events=events,
        periods=periods,
        buses=model.grid.buses,
        live=model.live,
    )


def _by_meter(periods: Sequence[Period], name: str, absent: Any) -> np.ndarray:
    """(intervals, meters), from each period's values by channel."""
    size, meters = sum(len(p.rows) for p in periods), periods[0].topology.reference.meters
    values = np.full((size, len(meters)), absent)
    for period in periods:
        if period.results:
            own, found = period.results.model, getattr(period.results, name)
            values[np.ix_(period.rows, own.live)] = found[:, own.channel[own.live]]
    return values


def _by_state(periods: Sequence[Period], name: str, absent: Any) -> np.ndarray:
    """(intervals, the reference's states). A node with no bus is left absent."""
    size, grid = sum(len(p.rows) for p in periods), periods[0].topology.reference.grid
    values = np.full((size, grid.n_states), absent)
    for period in periods:
        if not period.results:
            continue
        own = period.results.model.grid
        _, here, there = np.intersect1d(grid.buses, own.buses, return_indices=True)
        fixed = np.angle(own.base_voltage) if name == "states" else 0.0
        magnitudes, angles = own.by_bus(getattr(period.results, name).astype(float), fixed)
        nodes = grid.bus_node[here]
        free = ~grid.reference[nodes]
        values[np.ix_(period.rows, grid.n_angles + nodes)] = magnitudes[:, there]
        values[np.ix_(period.rows, grid.angle_index[nodes[free]])] = angles[:, there[free]]
    return values
