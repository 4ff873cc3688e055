"""A history that spans topologies, as the meters would have read it on the reference grid."""

import numpy as np
import pandas as pd

from resest_core.array_types import Floats, Ints
from resest_core.digests import generator
from resest_core.grid.setpoint_map import SetpointMap
from resest_core.grid.switching import Switching
from resest_core.identification.history import History, seconds_of
from resest_core.identification.screening import Finding, screened_history, with_shunts_as_read
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.topology import topologies

# Round choices, the same as in screening.py and priors/training.py.
_SAMPLE = 60  # snapshots of a topology that say how its meters count shunts
_ENOUGH = 100  # the fewest snapshots that a prior is trained on


def switched_history(
    model: MeasurementModel, auxiliary: pd.DataFrame, readings: Floats, switching: Switching | None
) -> tuple[History, list[Finding]]:
    """As `screened_history`, from (intervals, meters) `readings` under reported `switching`.

    Some snapshots do not show all the reference's set-points, as when a load was switched off.
    They are left out while they are the fewer. Otherwise what they lack is drawn widely around
    its base value, so that the prior does not claim to know it.
    """
    seconds = auxiliary.index.as_unit("us").asi8 / 1e6
    periods = sorted(topologies(model, switching, seconds), key=lambda period: -len(period[1]))
    if not any(topology.changes for topology, _ in periods):
        return screened_history(model, auxiliary, readings)
    models = [(topology.model, rows) for topology, rows in periods if topology.model]
    findings: list[Finding] = []
    for own, rows in models[:3]:  # a shunt may be off in the commonest
        sample = rows[evenly(len(rows), _SAMPLE)]
        read = with_shunts_as_read(
            own, auxiliary.iloc[sample], own.to_channels(readings[sample]), findings
        )
        if read is not own:
            model = MeasurementModel(model.grid, read.meters)
            break

    translated = np.full(readings.shape, np.nan)
    solved, exact = np.zeros((2, len(readings)), dtype=bool)
    for own, rows in models:
        if own.grid is model.grid:
            translated[rows], solved[rows], exact[rows] = readings[rows], True, True
            continue
        own = MeasurementModel(own.grid, model.meters, strict=False)
        mapping = SetpointMap.between(own.grid, model.grid)
        translated[rows] = _translated(own, model, mapping, auxiliary.iloc[rows], readings[rows])
        solved[rows], exact[rows] = np.isfinite(translated[rows]).any(axis=1), mapping.exact
    kept = solved & exact
    if kept.sum() < max(_ENOUGH, solved.sum() / 2):
        kept = solved
    if kept.sum() < min(_ENOUGH, len(kept) / 2) and models:  # the cause shows on their own grid
        own, rows = models[0]
        found = screened_history(own, auxiliary.iloc[rows], readings[rows])[1]
        findings += [finding for finding in found if finding.serious]
    findings += _losses(solved, exact, kept)
    if not kept.any():
        nothing = np.zeros((0, model.n_channels)), np.zeros((0, model.grid.n_states))
        return History(model, auxiliary[kept], *nothing), findings
    history, screened = screened_history(model, auxiliary[kept], translated[kept])
    return history, list(dict.fromkeys(findings + screened))


def _translated(
    own: MeasurementModel,
    reference: MeasurementModel,
    mapping: SetpointMap,
    auxiliary: pd.DataFrame,
    readings: Floats,
) -> Floats:
    """Each meter keeps its residual, so that screening still sees what is wrong with it."""
    channels = own.to_channels(readings)
    history = History.of(own, auxiliary, channels)
    translated, solved = np.full(readings.shape, np.nan), history.solved
    if solved.any():
        states = history.states[solved]
        setpoints = mapping(own.power_flow.setpoints(states))
        if not mapping.exact:
            setpoints += _draws(mapping, seconds_of(auxiliary.index)[solved])
        there = reference.measure(reference.power_flow.solve(np.ascontiguousarray(setpoints)))
        residuals = np.where(own.live, own.to_meters(channels[solved] - own.measure(states)), 0.0)
        translated[solved] = reference.to_meters(there) + residuals
    return translated


def _draws(mapping: SetpointMap, seconds: Ints) -> Floats:
    width = mapping.scatter.shape[1]
    normal = np.array([generator("switching", t).standard_normal(width) for t in seconds.tolist()])
    return (mapping.scatter @ normal.T).T


def _losses(solved: np.ndarray, exact: np.ndarray, kept: np.ndarray) -> list[Finding]:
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
        Finding(f"switching: {rows.sum()} of {len(rows)} snapshots {what}", serious=too_few)
        for what, rows in counts.items()
        if rows.any()
    ]
