"""What an incident looked like: its readings against what was expected, and least squares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Complexes, Floats, Ints
from resest_core.estimators.wls import WeightedLeastSquares
from resest_core.evaluation.incidents import Incident
from resest_core.grid.switching import Switching
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of, observability
from resest_core.measurement.topology import topologies
from resest_core.priors.switched import SwitchedPrior

_DURING, _AROUND = 36, 8  # snapshots that are drawn of an incident, and on each side; round choices
_LARGEST = 1e12  # a false reading may be too large to square, or to draw an axis for


@dataclass(frozen=True, eq=False)
class Records:
    """A series that has been estimated. Each function takes the places of some `times`."""

    model: MeasurementModel
    times: pd.DatetimeIndex
    readings: Callable[[Ints], Floats]  # (rows, meters), in the meters' units
    voltages: Callable[[Ints], pd.DataFrame]  # as `voltages_of` gives them
    predict: Callable[[Ints], list[Any]] | None  # None without a prior learnt from a history
    switching: Switching | None

    def periods(self, rows: Ints) -> Iterator[tuple[MeasurementModel, Ints]]:
        """The model of each topology that has one, with its places in `rows`."""
        seconds = self.times[rows].as_unit("us").asi8 / 1e6
        for topology, places in topologies(self.model, self.switching, seconds):
            if topology.model:
                yield topology.model, places


def voltages_of(states: pd.DataFrame, buses: Ints) -> Complexes:
    """(times, buses) from a table of states; NaN where there is no row or no estimate."""
    row, times = states.time.factorize()
    column = pd.Index(buses).get_indexer(states.bus)
    usable = (column >= 0) & (states.status != "not-converged").to_numpy()
    phasors = states.vm_pu.to_numpy() * np.exp(1j * np.radians(states.va_degree.to_numpy()))
    voltages = np.full((len(times), len(buses)), np.nan, dtype=complex)
    voltages[row[usable], column[usable]] = phasors[usable]
    return voltages


def all_buses(model: MeasurementModel) -> Ints:
    """With those that only a switching brings to life."""
    dead = [int(name[4:]) for name in model.grid.dead.tolist() if name.startswith("bus ")]
    return np.union1d(model.grid.buses, np.array(dead, dtype=np.int64))


@dataclass(frozen=True)
class Misled:
    """Plain least squares on some of an incident's snapshots, against their estimates."""

    tried: int
    failed: int  # it found no state
    distance: float  # the largest |V − V̂| / |V̂|; NaN if there was nothing to compare
    bus: int


def least_squares_misled(records: Records, rows: Ints) -> Misled:
    readings, estimated = records.readings(rows), records.voltages(rows)
    failed, worst = len(rows), (np.nan, -1)
    for model, places in records.periods(rows):
        channels, buses = model.to_channels(readings[places]), model.grid.buses
        fits = WeightedLeastSquares(model).run(channels, [None] * len(places), 0 * places)
        for fit, voltage in zip(fits, estimated[buses].to_numpy()[places], strict=True):
            failed -= not fit.status.failed
            distance = np.abs(model.grid.voltages(fit.state) / voltage - 1)
            if fit.status.failed or np.isnan(distance).all():
                continue
            if not np.nanmax(distance) <= worst[0]:
                worst = float(np.nanmax(distance)), int(buses[np.nanargmax(distance)])
    return Misled(len(rows), failed, *worst)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Snapshots in and around an incident. Arrays are (snapshots, meters), NaN where unknown."""

    times: pd.DatetimeIndex
    during: Bools
    readings: Floats
    expected: Floats  # by the prior or, for an event with no prior, the level before it
    deviation: Floats  # of that
    implied: Floats  # by the estimate

    def surprise(self, std_dev: Floats, times: pd.DatetimeIndex) -> Floats:
        """Each meter's mean distance from what it should have read, in standard deviations, at
        those of the `times` that it has."""
        by_prior = np.abs(self.readings - self.expected) / self.deviation
        by_estimate = np.abs(self.readings - self.implied) / std_dev
        distance = np.where(np.isnan(by_prior), by_estimate, by_prior)[self.times.isin(times)]
        return np.nansum(distance, axis=0) / max(len(distance), 1)


def compare(records: Records, incident: Incident, changed: list[str]) -> Comparison:
    """`changed` names the branches that are not as the model has them, such as "line 3"."""
    length = incident.last - incident.first + 1
    around = 1 + evenly(max(length // 2, _AROUND // 2), _AROUND)
    during = incident.first + evenly(length, _DURING)
    rows = np.unique([*incident.first - around, *during, incident.peak, *incident.last + around])
    rows = rows[(rows >= 0) & (rows < len(records.times))]
    readings, estimated = records.readings(rows).clip(-_LARGEST, _LARGEST), records.voltages(rows)
    expected, deviation, implied = np.full((3, *readings.shape), np.nan)
    for model, places in records.periods(rows):
        if records.predict:
            predictions = records.predict(rows[places])
            if model is not records.model:
                predictions = SwitchedPrior(records.model, model).carry(predictions)
            expected[places] = model.to_meters(np.array([one.mean for one in predictions]))
            deviation[places] = model.spans(np.array([one.deviation for one in predictions]))
        if not incident.events:
            voltages = estimated[model.grid.buses].to_numpy()[places]
            implied[places] = _implied(model, voltages, changed)
    if incident.events and not records.predict and (before := rows < incident.first).any():
        expected[:] = pd.DataFrame(readings[before]).median()
        deviation[:] = np.fmax(pd.DataFrame(readings[before]).std(), records.model.meters.std_dev)
    expected, implied = (_same_turn(records.model, one, readings) for one in (expected, implied))
    inside = (rows >= incident.first) & (rows <= incident.last)
    return Comparison(records.times[rows], inside, readings, expected, deviation, implied)


def _implied(model: MeasurementModel, voltages: Complexes, changed: list[str]) -> Floats:
    """The voltages do not tell the flow through a branch whose tap or state is not known."""
    grid, values = model.actual, np.full((len(voltages), model.n_channels), np.nan)
    if (known := np.isfinite(voltages).all(axis=1)).any():
        states = grid.states_of(np.abs(voltages[known]), np.angle(voltages[known], deg=True))
        values[known] = model.measure(states)
    ends = np.flatnonzero(np.isin(grid.end_branch, changed) | model.moving.repeat(2))
    injection = (model.end < 0) & np.isin(model.quantity, ("p", "q"))
    values[:, np.isin(model.end, ends) | injection & np.isin(model.node, grid.end_node[ends])] = (
        np.nan
    )
    return model.to_meters(values)


def _same_turn(model: MeasurementModel, values: Floats, readings: Floats) -> Floats:
    """Angles as their meters would show them: on the same clock, and within half a turn."""
    angles = np.isin(model.meters.quantity, ("va", "ia"))
    clocks = np.where(model.live, model.clock[model.channel], -1)
    values, gaps = values.copy(), np.radians(readings - values)
    for clock in range(clocks.max() + 1):
        phasors = np.exp(1j * gaps[:, clocks == clock])
        centre = np.angle(np.nansum(phasors, axis=1))[:, None]
        median = pd.DataFrame(np.angle(phasors / np.exp(1j * centre))).median(axis=1).to_numpy()
        values[:, clocks == clock] += np.degrees(centre + median[:, None])
    values[:, angles] += 360 * np.nan_to_num(np.round((readings - values)[:, angles] / 360))
    return values


def unseen_buses(records: Records, rows: Ints) -> list[int]:
    """Those that no reporting meter determines, in one or more of these snapshots."""
    found, readings = set[int](), records.readings(rows)
    for model, places in records.periods(rows):
        for present in np.isfinite(model.to_channels(readings[places])) & ~model.set_aside:
            found.update(buses_of(model.grid, observability(model).states(present)).tolist())
    return sorted(found)
