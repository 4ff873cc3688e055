"""Each meter's real noise, and how far each tap strays: variance components (Förstner 1979)."""

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.grid import ac
from resest_core.identification.sample import Sample, column_means
from resest_core.linalg import ldl
from resest_core.measurement.model import STILL

# Round choices.
_ITERATIONS = 12
_PRIOR_COUNT = 3.0  # the residuals that a stated value is worth
_CLEAR = 4.0  # standard errors, by which a learnt value must differ from it
_FEW_METERS = 150  # among which that is seldom passed by chance
_MATERIAL, _MATERIAL_FOR_ALL = 0.15, 0.08  # and in its logarithm: for one meter, for a whole kind
_CHECKED = 0.2  # the share of its variance in its residual, from which a meter speaks for its kind
_QUIETEST = 0.1  # of the stated value: below it, readings are computed or held, and not measured
_LEAST_MOVEMENT = 0.0025  # less than any tap's step gives
_SEEN_MOVING = 0.5  # that share for a tap: it moves by more than one snapshot can resolve
TAP_ROOM = 2.0  # on its standard deviation: parallel taps move together, and are taken singly


def noise_of(sample: Sample, used: Bools, constant: Bools, labels: Ints | None = None) -> Floats:
    """The standard deviation of each row: σᵢ² = Σₜ rₜᵢ² / Σₜ (1 − leverageₜᵢ), iterated.

    With `labels`, each group's mean residual is left to the parameters. Without, a bias counts
    as noise. A channel keeps its stated value unless the history clearly shows another.
    """
    solver, model = sample.solver, sample.solver.model
    taps, m = solver.taps, model.n_channels
    used = used & sample.ordinary
    counted = used & sample.kept
    counted[:, taps] = used[:, taps]
    residuals = np.nan_to_num(sample.residuals)
    for label in range(labels.max() + 1) if labels is not None else ():
        rows = labels == label
        residuals[rows, :m] -= column_means(residuals[rows], used[rows])[:m] * ~constant
    if labels is not None:  # an offset is all that a constant reading, or a tap, can have
        residuals[:, : taps.stop] -= column_means(residuals, used)[: taps.stop]
    alone = np.sqrt(column_means(residuals**2, used))  # for the channels that the fits reject
    residuals *= counted
    jacobian = solver.jacobian(sample.unknowns.mean(axis=0))
    fitted = counted.sum(axis=0) > 0.2 * used.sum(axis=0)

    def leverage(sigma: Floats) -> tuple[Floats, Floats, Floats]:
        weights = np.maximum(fitted, 1e-6) / sigma**2
        factors = ldl.factorise(solver.pattern, jacobian, weights)
        left = 1 - weights * ldl.variances(solver.pattern, jacobian, factors)[1]
        return weights, factors, np.nan_to_num(left).clip(1e-9)

    # A snapshot with meters missing leaves less in each residual than a complete one.
    counts = np.minimum((sample.left * counted).sum(axis=0) / leverage(solver.sigma)[2], len(used))
    counts = np.nan_to_num(counts).clip(0) * (
        1 - (labels.max() + 1) / len(used) if labels is not None else 1
    )
    stated = np.append(model.sigma, solver.sigma[m:])
    measured = np.append(~model.virtual, np.zeros(len(stated) - m, dtype=bool))
    least = stated * np.append(np.where(constant, 1.0, _QUIETEST), np.zeros(len(stated) - m))
    kinds = np.where(model.rows.kind == ac.CURRENT_ANGLE, -1, model.rows.kind)
    sigma, usual, moving = stated.copy(), stated.copy(), np.ones(len(stated[taps]), dtype=bool)
    for iteration in range(_ITERATIONS):
        weights, factors, left = leverage(sigma)
        squares = ldl.squares_left(solver.pattern, jacobian, factors, weights, residuals, counted)
        found = np.sqrt((squares + _PRIOR_COUNT * usual**2) / (counts * left + _PRIOR_COUNT))
        moved = np.sqrt(squares / (counts * left + 1e-9))[taps]
        if iteration == _ITERATIONS // 2:
            moving &= (moved > _LEAST_MOVEMENT) & (left[taps] > _SEEN_MOVING)
        sigma = np.where(measured & fitted, np.maximum(found, least), stated)
        if iteration <= _ITERATIONS // 2:  # taps come first: no voltage meter takes their blame
            sigma[:m] = np.where(kinds == ac.MAGNITUDE, usual[:m], sigma[:m])
            room = TAP_ROOM if iteration == _ITERATIONS // 2 else 1.0
            movement = np.where(moving, room * moved.clip(STILL), STILL)
        sigma[taps] = movement
        information = 2 * counts * left**2
        speaks = (measured & fitted & (left > _CHECKED))[:m] & ~constant
        for kind in np.unique(kinds[speaks]):
            members = np.flatnonzero(speaks & (kinds == kind))
            factor = _common(
                np.log(np.maximum(found, least) / stated)[members], information[members]
            )
            same = np.flatnonzero((kinds == kind) & ~model.virtual)
            usual[same] = np.maximum(factor * stated, least)[same]
    distance = np.abs(np.log(sigma / usual))
    by_chance = 2 * np.log(max(measured.sum() / _FEW_METERS, 1.0))  # the largest of more is larger
    own = (distance > _MATERIAL) & (distance**2 * information > _CLEAR**2 + by_chance)
    sigma = np.where(measured & ~own, usual, sigma)
    return np.where(measured & ~fitted, np.maximum(alone, usual), sigma)


def _common(logs: Floats, information: Floats) -> float:
    """The factor by which the meters of one kind differ from their stated noise, if they do."""
    middle = float(np.median(logs))
    clear = abs(middle) > _MATERIAL_FOR_ALL and middle**2 * information.sum() > _CLEAR**2
    return float(np.exp(middle)) if clear and len(logs) >= 3 else 1.0
