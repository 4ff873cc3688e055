"""A first, rough look at a history: the conventions that it follows, and whether it is usable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from resest_core.array_types import Bools, Floats
from resest_core.errors import InputError, ModelMismatchError, UnobservableError, listing
from resest_core.grid import ac
from resest_core.grid.changes import branches, without_branch
from resest_core.grid.network import Change
from resest_core.identification.sample import (
    LOOSE_TAP,
    Sample,
    column_medians,
    rough_sigma,
    tame,
    with_sigma,
    with_vague_guesses,
)
from resest_core.linalg.statistics import evenly
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of, carried_setpoints, observability

# Round choices, as are the thresholds below, which look only for gross faults.
SAMPLE = 60, 5  # snapshots, at most and at least
_STEADY = 0.9  # the mean resultant length of angles that turn by less than about 25°
_BETTER = {"shunts": 0.5, "clock": 3.0, "signs": 10.0}  # by which another convention must fit
_IDLE = 4.0  # standard deviations from zero
_OUTAGE = 10  # snapshots: the fewest that are worth a test, and how many it takes
_MOST_TESTED = 8  # branches
_NEAR_STEP = 3.0  # degrees from a multiple of 30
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
    """Let the (snapshots, meters) `readings` say whether angles are against a clock, whether a
    whole kind of power has the other sign, and whether bus meters count the shunts. pandapower
    does the last both ways."""
    angles, channels = ac.is_angle(model.rows.kind), model.to_channels(readings)
    if angles.any() and not model.corrections.rotating:
        turning = model.corrected_by(replace(model.corrections, rotating=True))
        if angles_turn(model, channels) or _fits_better(turning, model, readings, "clock"):
            model = turning

    for gain in _likely_signs(model, channels):
        negated = model.corrected_by(replace(model.corrections, gain=gain))
        model = negated if _fits_better(negated, model, readings, "signs") else model

    meters = model.meters
    counting = replace(meters, counts_shunt=meters.element_type == "bus")
    other = MeasurementModel(model.grid, counting, model.strict, model.corrections)
    differs = np.abs(other.base_values - model.base_values) > 0.1 * model.sigma
    if not differs.any() or not _fits_better(other, model, readings, "shunts"):
        return model
    names = listing(np.array(model.channel_names)[differs])
    notices.append(Notice(f"meter {names}: read as counting the bus's shunt, as res_bus does"))
    return other


def _likely_signs(model: MeasurementModel, channels: Floats) -> list[Floats]:
    """By meter. P and Q, at buses and on branches, may each oppose the base case's as a rule.
    The base case is less sure of Q, so Q may also just follow P."""
    meters, expected = model.meters, model.base_values
    opposed = np.where(np.abs(expected) > 3 * model.sigma, column_medians(channels) * expected, 0)
    votes = np.sign(opposed)[model.channel] * model.live
    own, following = np.ones((2, len(meters)))
    for place in (meters.element_type == "bus", meters.element_type != "bus"):
        p, q = place & (meters.quantity == "p"), place & (meters.quantity == "q")
        own[p] = following[p | q] = -1.0 if votes[p].sum() < 0 else 1.0
        own[q] = -1.0 if votes[q].sum() < 0 else 1.0
    signs = [following] if (own == following).all() else [following, own]
    return [gain for gain in signs if (gain < 0).any()]


def angles_turn(model: MeasurementModel, channels: Floats) -> bool:
    """Whether they lie too far from the base case's to be relative to the slack."""
    turns = model.common_turn(channels, ac.is_angle(model.rows.kind))
    return bool(np.cos(turns).mean() <= _STEADY)


def _passes(model: MeasurementModel, readings: Floats) -> bool:
    """Whether most snapshots fit as they are, which spares a search for bad data."""
    solver = with_vague_guesses(LeastSquares.of(model, carried=carried_setpoints(model)))
    start = solver.padded(model.grid.base_state)
    fits = (solver.fit(row, start, 1e-5) for row in model.to_channels(readings))
    return 2 * sum(solver.passes(fit, 1e-3) for fit in fits) > len(readings)


def _fits_better(
    other: MeasurementModel, model: MeasurementModel, readings: Floats, convention: str
) -> bool:
    if len(passing := {_passes(one, readings): one for one in (other, model)}) == 2:
        return passing[True] is other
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


def unreported_outages(model: MeasurementModel, readings: Floats) -> dict[Change, Bools]:
    """The branches that were open, each with the snapshots of (snapshots, meters) `readings`.

    Its own meters read zero or nothing then. As they do so too when their terminal fails, the
    other meters must bear the outage out. One that cuts buses off is left to the switching record.
    """
    grid, meters, suspects = model.grid, model.meters, []
    found: dict[Change, Bools] = {}
    flows = model.live & np.isin(meters.quantity, ("p", "q", "i")) & (meters.element_type != "bus")
    carrying, silent = np.abs(readings) > _IDLE * meters.std_dev, np.isnan(readings)
    base = np.abs(model.to_meters(model.base_values)) / meters.std_dev
    branch, count = model.end[model.channel[flows]] // 2, len(grid.end_name) // 2
    on = csr_array(
        (np.ones(len(branch), np.int16), (branch, np.flatnonzero(flows))), (count, len(flows))
    )
    idle, unread, size = on @ carrying.T == 0, on @ ~silent.T == 0, np.zeros(count)
    np.maximum.at(size, branch, base[flows])
    for table in ("line", "trafo"):
        for element, end in branches(grid, table).items():
            if size[b := end // 2] > 2 * _IDLE and idle[b].sum() >= _OUTAGE:
                masks = [
                    rows for rows in (idle[b] & ~unread[b], unread[b]) if rows.sum() >= _OUTAGE
                ]
                suspects += [(size[b], table, element, rows) for rows in masks]
    for _, table, element, rows in sorted(suspects, key=lambda one: -one[0])[:_MOST_TESTED]:
        opened = without_branch(grid, table, element)
        islands = [connected_components(csr_array(g.admittance != 0))[0] for g in (grid, opened)]
        if islands[0] != islands[1]:
            continue
        few = readings[rows][evenly(int(rows.sum()), _OUTAGE)]
        stated = rough_sample(model, few)
        if stated.rejected.any():
            other = MeasurementModel(opened, meters, model.strict, model.corrections)
            fits = rough_sample(other, few)
            gained = (stated.rejected & ~fits.rejected).any()
            if fits.solved.mean() > 0.5 and gained and not (fits.rejected & ~stated.rejected).any():
                change = Change(table, element, "in_service", 0.0)
                found[change] = np.logical_or(found.get(change, rows), rows)
    return found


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


def shifted_zones(model: MeasurementModel, channels: Floats, sample: Sample) -> Iterator[Notice]:
    """Where all the voltage angles between transformers are off by a vector group's step, nothing
    tells a wrong meter from a wrong model. A wrong guess would turn the estimate by as much."""
    grid, lines = model.grid, np.repeat(~model.transformers, 2)
    edges = np.ones(lines.sum()), (grid.end_node[lines], grid.end_other[lines])
    zone = connected_components(csr_array(edges, shape=(grid.n_nodes,) * 2))[1][model.node]
    angles = (model.rows.kind == ac.ANGLE) & ~model.unread
    misses = model.residuals(channels[sample.solved], sample.fitted[:, : model.n_channels])
    degrees = np.degrees(column_medians(np.abs(misses)))
    steps = np.round(degrees / 30) * (np.abs((degrees + 15) % 30 - 15) < _NEAR_STEP)
    for members in (angles & (zone == one) for one in np.unique(zone[angles])):
        if model.transformers.any() and (step := steps[members].min()) == steps[members].max() > 0:
            names = listing(np.array(model.channel_names)[members])
            yield Notice(
                f"meter {names}: every voltage angle on that side of the transformers is about "
                f"{30 * step:g} degrees off the rest; check the transformers' shift_degree, and "
                "which phase these meters are on",
                serious=True,
            )


def wrong_unit(factor: float) -> str:
    return (
        f"reads about {factor:g} times what it should throughout the history, so its unit is "
        "wrong; give MW, Mvar, per unit, kA and degrees"
    )
