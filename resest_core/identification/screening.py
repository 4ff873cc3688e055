"""Look through a history for meters that are wrong throughout: small named checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from resest_core.array_types import Floats
from resest_core.errors import InputError, ModelMismatchError, UnobservableError, listing
from resest_core.grid import ac
from resest_core.identification.history import History
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of, unobservable_states

# A round choice, as are the thresholds below, which look only for gross faults in a meter list.
_SAMPLE = 60  # snapshots


@dataclass(frozen=True)
class Finding:
    message: str
    serious: bool = False  # the meter list or the export must be fixed
    error: type[InputError] = ModelMismatchError  # what a serious one is raised as


def raise_if_serious(findings: list[Finding]) -> None:
    if serious := [finding for finding in findings if finding.serious]:
        raise serious[0].error(". ".join(finding.message for finding in serious))


def screened_history(
    model: MeasurementModel, auxiliary: pd.DataFrame, readings: Floats
) -> tuple[History, list[Finding]]:
    """The history of (intervals, meters) `readings`, and what is amiss in it."""
    channels = model.to_channels(readings)
    findings = [*_unused_meters(model), *_blind_spots(model, channels)]
    sample = evenly(len(channels), _SAMPLE)
    model = with_shunts_as_read(model, auxiliary.iloc[sample], channels[sample], findings)
    history = History.of(model, auxiliary, channels)
    seen = (
        not unobservable_states(
            ac.select(model.rows, np.isfinite(row)), model.grid.base_state
        ).any()
        for row in channels[sample]
    )
    if any(seen):
        findings += _wrong_scales(model, channels[sample], history[sample])
    elif not any(finding.serious for finding in findings):
        message = (
            "no single row has enough meters to determine the state; if meters report at "
            "different moments, round their times to a common step"
        )
        findings.append(Finding(message, serious=True, error=UnobservableError))
    return history, findings


def _unused_meters(model: MeasurementModel) -> Iterator[Finding]:
    if not model.live.all():
        names = listing(model.meters.name[~model.live])
        yield Finding(
            f"meter {names}: on an element that is out of service or unsupplied; not used"
        )


def _blind_spots(model: MeasurementModel, channels: Floats) -> Iterator[Finding]:
    reported = np.isfinite(channels).sum(axis=0) > 0
    if not reported.all():
        names = listing(np.array(model.channel_names)[~reported])
        yield Finding(f"meter {names}: no reading in the whole history")
    unseen = unobservable_states(ac.select(model.rows, reported), model.grid.base_state)
    if unseen.any():
        yield Finding(
            f"the grid is unobservable: no meter determines the voltage at bus "
            f"{listing(buses_of(model.grid, unseen), 30)}; add P and Q meters at these buses or on "
            "their branches, and at least one voltage meter",
            serious=True,
            error=UnobservableError,
        )


def with_shunts_as_read(
    model: MeasurementModel, auxiliary: pd.DataFrame, channels: Floats, findings: list[Finding]
) -> MeasurementModel:
    """Let the readings say whether bus meters count the shunts: pandapower does it both ways."""
    flipped = replace(model.meters, counts_shunt=model.meters.element_type == "bus")
    other = MeasurementModel(model.grid, flipped, model.strict)
    differs = np.abs(other.base_values - model.base_values) > 0.1 * model.sigma
    if not differs.any():
        return model
    misfits = []
    for candidate in (model, other):
        states = History.of(candidate, auxiliary, channels).states
        squares = ((channels - candidate.measure(states)) / model.sigma) ** 2
        misfits.append(np.fmin(squares, 25).sum(axis=1).mean())
    if misfits[1] > misfits[0] - 1:
        return model
    names = listing(np.array(model.channel_names)[differs])
    findings.append(Finding(f"meter {names}: read as counting the bus's shunt, as res_bus does"))
    return other


def _wrong_scales(model: MeasurementModel, channels: Floats, history: History) -> list[Finding]:
    """Compare each meter with what the others imply; if they do not agree, with the base case."""
    agreed = history.solved.mean() > 0.5 and np.isfinite(history.readings).sum() > (
        0.6 * np.isfinite(channels).sum()
    )
    expected = np.broadcast_to(model.base_values, channels.shape)
    if agreed:
        expected = model.measure(history.states)
    known = np.isfinite(channels) & np.isfinite(expected)
    wrong: dict[str, list[str]] = {}
    for channel in np.flatnonzero((known.sum(axis=0) >= 10) & ~model.virtual):
        rows, sigma = known[:, channel], model.sigma[channel]
        read, should = channels[rows, channel], expected[rows, channel]
        if np.mean(np.abs(read - should) > 5 * sigma) < 0.8:
            continue
        ratio = float(np.median(read / np.where(should == 0, np.nan, should)))
        fits = np.median(np.abs(read - ratio * should)) < np.median(np.abs(read - should)) / 3
        sizeable = np.median(np.abs(should)) > 2 * sigma
        if sizeable and (fits or not agreed) and not 1 / 8 < abs(ratio) < 8:
            factor = 10.0 ** round(np.log10(abs(ratio))) if ratio else 0
            cause = f"unit {factor:g}"
        elif agreed:
            cause = "sign" if fits and -1.5 < ratio < -0.67 else "off"
        else:
            continue
        wrong.setdefault(cause, []).append(model.channel_names[channel])
    findings = [_explain(cause, listing(names, 20)) for cause, names in wrong.items()]
    if not agreed:
        findings.append(
            Finding(
                "most readings contradict the grid or each other; check that the grid, the meter "
                "list, its std_dev and the units (MW, Mvar, per unit, degrees) belong together",
                serious=True,
            )
        )
    return findings


def _explain(cause: str, names: str) -> Finding:
    if cause == "sign":
        return Finding(
            f"meter {names}: the sign is reversed throughout the history; negate the column "
            "(consumption is positive at a bus, and flow is positive into the branch)",
            serious=True,
        )
    if cause == "off" or cause == "unit 0":
        return Finding(
            f"meter {names}: contradicts the other meters throughout the history, and is not "
            "learnt from; check its element, side and std_dev"
        )
    return Finding(
        f"meter {names}: reads about {cause.split()[1]} times what it should throughout the "
        "history, so its unit is wrong; give MW, Mvar, per unit and degrees",
        serious=True,
    )
