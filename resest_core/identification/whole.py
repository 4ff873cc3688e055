"""From a table of past readings to the model as it really is, and the history on that model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Floats, Ints
from resest_core.digests import generator
from resest_core.grid.setpoint_map import SetpointMap
from resest_core.grid.switching import Switching
from resest_core.identification import screening
from resest_core.identification.findings import findings
from resest_core.identification.history import History, seconds_of
from resest_core.identification.learning import FEWEST, Learning
from resest_core.identification.outcome import Outcome
from resest_core.identification.sample import rough_sigma, some_of
from resest_core.identification.screening import SAMPLE, Notice
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.topology import Topology, topologies

# Round choices.
_LEARNT_FROM = 640, 100  # snapshots, at most and at least
_ENOUGH = 100  # the fewest snapshots that a prior is trained on, as in priors/training.py


def identified_history(
    model: MeasurementModel,
    auxiliary: pd.DataFrame,
    readings: Floats,
    switching: Switching | None = None,
    as_stated: bool = False,
) -> tuple[History, list[Notice]]:
    """The history of (intervals, meters) `readings`, on the model that they show.

    The corrections are learnt on the commonest topology. With `as_stated` they are only reported.
    If a notice is serious, the history is empty.
    """
    seconds = auxiliary.index.as_unit("us").asi8 / 1e6
    notices = [*screening.unused_meters(model, readings)]
    periods = [*_periods(model, switching, seconds, readings, notices)]
    periods.sort(key=lambda period: -len(period[1]))
    models = [(topology.model, rows) for topology, rows in periods if topology.model]
    for place, (own, rows) in enumerate(models[:3]):  # a shunt may be off in the commonest
        own = MeasurementModel(own.grid, model.meters, own.strict, model.corrections)
        read = screening.with_conventions(own, some_of(readings[rows], *SAMPLE), notices)
        if not place:
            read = _identified(read, readings[rows], as_stated, notices)
        unread = np.isfinite(readings).sum(axis=0) == 0
        known = replace(model.corrections if place else read.corrections, unread=unread)
        model = MeasurementModel(model.grid, read.meters, model.strict, known)
    if not any(notice.serious for notice in notices):
        if any(topology.changes for topology, _ in periods):
            kept, readings = _on_reference(model, models, auxiliary, readings, notices)
            auxiliary, readings = auxiliary[kept], readings[kept]
        channels = model.to_channels(readings)
        if len(channels):
            notices += screening.blind_spots(model, some_of(channels, *SAMPLE))
    notices = list(dict.fromkeys(notices))
    if any(notice.serious for notice in notices) or not len(readings):
        nothing = np.zeros((0, model.n_channels)), np.zeros((0, model.grid.n_states))
        return History(model, auxiliary[:0], *nothing), notices
    return History.of(model, auxiliary, channels), notices


def _periods(
    model: MeasurementModel,
    switching: Switching | None,
    seconds: Floats,
    readings: Floats,
    notices: list[Notice],
) -> Iterator[tuple[Topology, Ints]]:
    """The topologies that were reported, parted where the readings show an outage that was not."""
    for topology, rows in topologies(model, switching, seconds):
        own = topology.model
        outages = screening.unreported_outages(own, readings[rows]) if own else {}
        if not outages:
            yield topology, rows
            continue
        for (kind, element, *_), out in outages.items():
            first = np.datetime64(int(seconds[rows[out][0]]), "s")
            message = (
                f"{kind} {element}: the readings show it out of service in {out.sum()} of "
                f"{len(seconds)} snapshots, first at {first}Z, and those are taken so; report it "
                "in the switching record, or in the grid if it stays out"
            )
            notices.append(Notice(message))
        sets, labels = np.unique(np.column_stack([*outages.values()]), axis=0, return_inverse=True)
        for label, out in enumerate(sets):
            changes = (*topology.changes, *compress(outages, out))
            these, always = rows[labels.ravel() == label], np.full(len(changes), -np.inf)
            ((found, _),) = topologies(model, Switching(always, changes), seconds[these])
            yield found, these


def _identified(
    model: MeasurementModel, readings: Floats, as_stated: bool, notices: list[Notice]
) -> MeasurementModel:
    """From readings on the model's own topology."""
    model = model.corrected_by(
        replace(model.corrections, unread=np.isfinite(readings).sum(axis=0) == 0)
    )
    few = some_of(readings, *SAMPLE)
    channels = model.to_channels(some_of(readings, *_LEARNT_FROM))
    if refusals := [n for n in screening.blind_spots(model, model.to_channels(few)) if n.serious]:
        notices += refusals
        return model
    rough, real = screening.rough_sample(model, few), ~model.virtual & ~model.unread
    outcome = None
    if rough.solved.mean() > 0.5 and rough.rejected[real].mean() < screening.MOST_BROKEN:
        if not (outcome := _learnt(model, channels, rough.wild(rough_sigma(model, channels)))):
            message = (
                "too few snapshots on one topology have an estimate to learn the model's errors "
                "from, so it is used as stated"
            )
            notices.append(Notice(message))
            return model
        if refusals := [*screening.shifted_zones(model, outcome.learning.channels, outcome.sample)]:
            notices += refusals
            return model
    if not outcome or outcome.hopeless:
        wrong = outcome.set_aside if outcome else rough.rejected & real
        notices += screening.contradiction(model, channels, wrong)
        return model
    corrections = outcome.corrections()
    if as_stated:
        corrections = replace(model.corrections, gain=np.ones(len(model.meters)))
    return model.corrected_by(replace(corrections, findings=findings(outcome, not as_stated)))


def _learnt(model: MeasurementModel, channels: Floats, wild: Bools) -> Outcome | None:
    learning = Learning(model, channels, wild)
    sample = learning.run() if len(channels) >= 2 * FEWEST else None
    if sample and (before := learning.before_repairs(sample)).any():
        learning = Learning(model, np.where(before, np.nan, channels), wild & ~before.any(axis=0))
        sample = learning.run()
    return Outcome.of(learning, sample) if sample else None


def _on_reference(
    model: MeasurementModel,
    models: list[tuple[MeasurementModel, Ints]],
    auxiliary: pd.DataFrame,
    readings: Floats,
    notices: list[Notice],
) -> tuple[np.ndarray, Floats]:
    """The snapshots to keep, and what the meters would have read on the reference grid.

    Some snapshots do not show all the reference's set-points, as when a load was switched off.
    They are left out while they are the fewer. Otherwise what they lack is drawn widely around
    its base value, so that the prior does not claim to know it.
    """
    translated = np.full(readings.shape, np.nan)
    solved, exact = np.zeros((2, len(readings)), dtype=bool)
    for own, rows in models:
        if own.grid is model.grid:
            translated[rows], solved[rows], exact[rows] = readings[rows], True, True
            continue
        own = MeasurementModel(own.grid, model.meters, False, model.corrections)
        mapping = SetpointMap.between(own.grid, model.grid)
        translated[rows] = _translated(own, model, mapping, auxiliary.iloc[rows], readings[rows])
        solved[rows], exact[rows] = np.isfinite(translated[rows]).any(axis=1), mapping.exact
    kept = solved & exact
    if kept.sum() < max(_ENOUGH, solved.sum() / 2):
        kept = solved
    notices += _losses(solved, exact, kept)
    return kept, translated


def _translated(
    own: MeasurementModel,
    reference: MeasurementModel,
    mapping: SetpointMap,
    auxiliary: pd.DataFrame,
    readings: Floats,
) -> Floats:
    """Each meter keeps its residual, and with it its noise."""
    history = History.of(own, auxiliary, own.to_channels(readings))
    translated, solved = np.full(readings.shape, np.nan), history.solved
    if solved.any():
        states = history.states[solved]
        setpoints = mapping(own.power_flow.setpoints(states))
        if not mapping.exact:
            setpoints += _draws(mapping, seconds_of(auxiliary.index)[solved])
        there = reference.measure(reference.power_flow.solve(np.ascontiguousarray(setpoints)))
        residuals = own.spans(history.readings[solved] - own.measure(states))
        residuals = np.where(own.live, residuals * np.sign(own.corrections.gain), 0.0)
        translated[solved] = reference.to_meters(there) + residuals
    return translated


def _draws(mapping: SetpointMap, seconds: Ints) -> Floats:
    width = mapping.scatter.shape[1]
    normal = np.array([generator("switching", t).standard_normal(width) for t in seconds.tolist()])
    return (mapping.scatter @ normal.T).T


def _losses(solved: np.ndarray, exact: np.ndarray, kept: np.ndarray) -> list[Notice]:
    partial = "do not show every load and source of the grid as given"
    counts = {
        "have no estimate on their own topology, or no power flow on the grid as given; not "
        "learnt from": ~solved,
        f"{partial}; not learnt from": solved & ~kept,
        f"{partial}, so the prior is wide there; give the grid as it is usually switched": (
            kept & ~exact
        ),
    }
    too_few = bool(kept.sum() < _ENOUGH <= len(kept))
    return [
        Notice(f"switching: {rows.sum()} of {len(rows)} snapshots {what}", serious=too_few)
        for what, rows in counts.items()
        if rows.any()
    ]
