"""A first, rough look at a history: the conventions that it follows, and whether it is usable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.errors import InputError, ModelMismatchError, UnobservableError, listing
from resest_core.grid import ac
from resest_core.identification.sample import (
    LOOSE_TAP,
    Sample,
    column_medians,
    rough_sigma,
    tame,
    with_sigma,
    with_vague_guesses,
)
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of, carried_setpoints, observability

# Round choices, as are the thresholds below, which look only for gross faults.
SAMPLE = 60  # snapshots
_STEADY = 0.9  # the mean resultant length of angles that turn by less than about 25°
_BETTER = {"shunts": 0.5, "clock": 3.0, "signs": 10.0}  # by which another convention must fit
MOST_BROKEN = 0.4  # of the meters; with more, nothing says that the rest are the right ones
_CHECK = (
    "check that the grid, the meter list and the units (MW, Mvar, per unit, kA, degrees) belong "
    "together"
)


@dataclass(frozen=True)
class Notice:
    message: str
    serious: bool = False  # the meter list or the export must be fixed
    error: type[InputError] = ModelMismatchError  # what a serious one is raised as


def raise_if_serious(notices: list[Notice]) -> None:
    if serious := [notice for notice in notices if notice.serious]:
        raise serious[0].error(". ".join(notice.message for notice in serious))


def rough_sample(model: MeasurementModel, readings: Floats, sigma: Floats | None = None) -> Sample:
    """Fits that allow for an unchecked model. Of two meters that only check each other, the base
    case decides which one is wrong."""
    channels, everything = model.to_channels(readings), np.ones(model.grid.n_states, dtype=bool)
    solver = with_vague_guesses(LeastSquares.of(model, model.transformers, everything), 5.0)
    solver = with_sigma(solver, rough_sigma(model, channels) if sigma is None else sigma, LOOSE_TAP)
    return Sample.of(solver, channels, tame(model, channels))


def with_conventions(
    model: MeasurementModel, readings: Floats, notices: list[Notice]
) -> MeasurementModel:
    """Let the (snapshots, meters) `readings` say whether angles are against a clock, whether
    consumption is negative at the buses, and whether bus meters count the shunts. pandapower
    does the last both ways."""
    angles, channels = ac.is_angle(model.rows.kind), model.to_channels(readings)
    if angles.any() and not model.corrections.rotating:
        turning = model.corrected_by(replace(model.corrections, rotating=True))
        if angles_turn(model, channels) or _fits_better(turning, model, readings, "clock"):
            model = turning

    meters, expected = model.meters, model.base_values
    at_bus = (meters.element_type == "bus") & np.isin(meters.quantity, ("p", "q"))
    clear = (model.quantity == "p") & (model.node >= 0) & (np.abs(expected) > 3 * model.sigma)
    if 2 * (column_medians(channels) * expected < 0)[clear].sum() > clear.sum():
        negated = model.corrected_by(replace(model.corrections, gain=np.where(at_bus, -1.0, 1.0)))
        model = negated if _fits_better(negated, model, readings, "signs") else model

    counting = replace(meters, counts_shunt=meters.element_type == "bus")
    other = MeasurementModel(model.grid, counting, model.strict, model.corrections)
    differs = np.abs(other.base_values - model.base_values) > 0.1 * model.sigma
    if not differs.any() or not _fits_better(other, model, readings, "shunts"):
        return model
    names = listing(np.array(model.channel_names)[differs])
    notices.append(Notice(f"meter {names}: read as counting the bus's shunt, as res_bus does"))
    return other


def angles_turn(model: MeasurementModel, channels: Floats) -> bool:
    """Whether they lie too far from the base case's to be relative to the slack."""
    turns = model.common_turn(channels, ac.is_angle(model.rows.kind))
    return bool(np.cos(turns).mean() <= _STEADY)


def _fits_better(
    other: MeasurementModel, model: MeasurementModel, readings: Floats, convention: str
) -> bool:
    rough, m = rough_sample(other, readings), model.n_channels
    if not rough.solved.any():
        return False
    misses = np.abs(rough.residuals[:, :m] / model.sigma)[:, ~model.virtual]
    sigma = model.sigma * max(1.0, float(np.nanmedian(misses)) / 0.6745)
    misfits = []
    for candidate in (other, model):
        sample = rough_sample(candidate, readings, sigma)
        scores = np.nansum(np.log1p((sample.residuals[:, :m] / sigma) ** 2), axis=1)
        misfits.append(scores.mean() if 2 * len(scores) > rough.solved.sum() else np.inf)
    return bool(misfits[0] < misfits[1] - _BETTER[convention])


def unused_meters(model: MeasurementModel, readings: Floats) -> Iterator[Notice]:
    if not model.live.all():
        names = listing(model.meters.name[~model.live])
        yield Notice(f"meter {names}: on an element that is out of service or unsupplied; not used")
    if (unread := model.live & np.isnan(readings).all(axis=0)).any():
        yield Notice(f"meter {listing(model.meters.name[unread])}: no reading in the whole history")


def blind_spots(model: MeasurementModel, channels: Floats) -> Iterator[Notice]:
    """A grid that is partly observable is ordinary. One of which nothing is seen is not."""
    seen, carried = observability(model), carried_setpoints(model)
    unseen = seen.states(~model.set_aside & ~model.unread)
    if unseen.any():
        buses, nothing = listing(buses_of(model.grid, unseen), 30), bool(unseen.all())
        yield Notice(
            f"unobservable: no meter determines the voltage at bus {buses}"
            + (
                "; add"
                if nothing
                else ", so `bayes` carries it on the grid's own loads; to see it, add"
            )
            + " P and Q meters there or on the branches, and at least one voltage meter",
            serious=nothing,
            error=UnobservableError,
        )
    rows = np.isfinite(channels) & ~model.set_aside
    if all(seen.states(present, carried).any() for present in rows):
        message = (
            "no single row has enough meters to determine the state; if meters report at "
            "different moments, round their times to a common step"
        )
        yield Notice(message, serious=True, error=UnobservableError)


def contradiction(model: MeasurementModel, channels: Floats, wrong: Bools) -> list[Notice]:
    """For readings that fit no state. Only a factor that most meters of a kind share is named."""
    expected, read = np.abs(model.base_values), column_medians(np.abs(channels))
    sizeable = (expected > 5 * model.sigma) & (read > 0) & ~model.virtual
    powers, notices = np.round(np.log10(read.clip(1e-300) / expected.clip(1e-300))), []
    kinds: list[Bools] = [model.rows.kind == kind for kind in (ac.MAGNITUDE, ac.CURRENT)]
    kinds += [(model.rows.kind == ac.POWER) & place for place in (model.node >= 0, model.node < 0)]
    for members in (kind & sizeable for kind in kinds if (kind & sizeable).any()):
        power = np.round(np.median(powers[members]))
        shared = members & (powers == power)
        if power and 2 * shared.sum() > members.sum():
            names = listing(np.array(model.channel_names)[shared], 20)
            notices.append(Notice(f"meter {names}: {wrong_unit(10**power)}", serious=True))
    message = f"most readings contradict the grid or each other; {_CHECK}"
    if 0 < wrong.mean() < MOST_BROKEN:
        names = listing(np.array(model.channel_names)[wrong], 20)
        message = (
            f"the readings contradict the grid around meter {names}, and no errors of meters or "
            f"impedances explain it; check how the branches there are connected, and {_CHECK}"
        )
    return [*notices, Notice(message, serious=True)]


def wrong_unit(factor: float) -> str:
    return (
        f"reads about {factor:g} times what it should throughout the history, so its unit is "
        "wrong; give MW, Mvar, per unit, kA and degrees"
    )
