"""A block move for the sampler: let a rejected meter and its allies challenge the accepted ones.

Two false meters that agree, such as the two ends of one line, hold the state where no change of
a single class can free it. So for each rejected meter that the prior finds plausible, all the
meters around it are released, it is believed first, and the others choose again. The result
stands if its evidence is higher. Trials run on the few states that those meters see.
"""

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.linalg.jit import kernel, leaf
from resest_core.linalg.sparse import Sparse, reweigh, row_variance

_ANY = -1


@leaf
def held_out(
    jacobian: Sparse, row: int, residual: float, variance: float, step: Floats, leverage: float
) -> tuple[float, float, float]:
    """A meter's residual at `step`; and its miss and that miss's variance without it."""
    start, columns, values, _ = jacobian
    for k in range(start[row], start[row + 1]):
        residual -= values[k] * step[columns[k]]
    left = max(1 - leverage / variance, 1e-9)
    return residual, residual / left, leverage / left


@kernel
def _reassign(
    jacobian: Sparse,
    row: int,
    wanted: int,
    residual: float,
    variances: Floats,
    classes: Ints,
    counts: Floats,
    step: Floats,
    covariance: Floats,
) -> float:
    """Give a meter the class `wanted`, or its likeliest; return the gain in log evidence."""
    old = classes[row]
    leverage = row_variance(jacobian, row, covariance)
    residual, miss, doubt = held_out(jacobian, row, residual, variances[old], step, leverage)
    new, best, before = old, -np.inf, 0.0
    for k in range(len(counts)):
        if wanted != _ANY and k != wanted and k != old:
            continue
        total = doubt + variances[k]
        log = -0.5 * (miss * miss / total + np.log(total / counts[k] ** 2))
        before = log if k == old else before
        if log > best and (wanted == _ANY or k == wanted):
            new, best = k, log
    if new != old:
        classes[row] = new
        reweigh(jacobian, row, 1 / variances[new] - 1 / variances[old], residual, step, covariance)
    return best - before


@kernel
def _surroundings(jacobian: Sparse, meter: int, order: Ints) -> tuple[Ints, Ints, Sparse]:
    """The meters that see either of this one's first two nodes, their states, and their rows."""
    start, columns, values, width = jacobian
    own, other = columns[start[meter] + 1], columns[min(start[meter] + 3, start[meter + 1] - 1)]
    rows, states, place = (
        np.empty(len(order), np.int64),
        np.empty(width, np.int64),
        np.full(width, -1),
    )
    local_start, local_columns = (
        np.zeros(len(order) + 1, np.int64),
        np.empty(len(columns), np.int64),
    )
    local_values, n_rows, n_states, size = np.empty(len(columns)), 0, 0, 0
    for i in order:
        near = False
        for k in range(start[i] + 1, start[i + 1], 2):
            near |= columns[k] == own or columns[k] == other
        if near:
            for k in range(start[i], start[i + 1]):
                if place[columns[k]] < 0:
                    place[columns[k]], states[n_states] = n_states, columns[k]
                    n_states += 1
                local_columns[size], local_values[size] = place[columns[k]], values[k]
                size += 1
            rows[n_rows], local_start[n_rows + 1] = i, size
            n_rows += 1
    local = Sparse(local_start[: n_rows + 1], local_columns[:size], local_values[:size], n_states)
    return rows[:n_rows], states[:n_states], local


@kernel
def challenge(
    jacobian: Sparse,
    residuals: Floats,
    variances: Floats,
    order: Ints,
    plausible: int,
    classes: Ints,
    counts: Floats,
    step: Floats,
    covariance: Floats,
) -> None:
    """The first `plausible` meters of `order` may challenge."""
    for meter in order[:plausible]:
        if classes[meter] < 2:  # accepted, or so nearly that the sweeps can get there
            continue
        rows, states, local = _surroundings(jacobian, meter, order)
        trial, mean, spread = (
            np.empty(len(rows), np.int64),
            np.empty(len(states)),
            np.empty((len(states), len(states))),
        )
        for a in range(len(states)):
            mean[a] = step[states[a]]
            for b in range(len(states)):
                spread[a, b] = covariance[max(states[a], states[b]), min(states[a], states[b])]
        for a in range(len(rows)):
            trial[a] = classes[rows[a]]
        gain = 0.0
        for phase in range(5):
            for a in range(len(rows)):
                i = rows[a]
                release, believe = phase == 0 and classes[i] < 2, phase == 1 and i == meter
                if (
                    release
                    or believe
                    or (phase == 2 and classes[i] > 0 and i != meter)
                    or phase > 2
                ):
                    wanted = len(counts) - 1 if release else 0 if believe else _ANY
                    gain += _reassign(
                        local, a, wanted, residuals[i], variances[i], trial, counts, mean, spread
                    )
        if gain > 1.0:
            for a in range(len(rows)):
                i = rows[a]
                counts[classes[i]] -= 1
                counts[trial[a]] += 1
                _reassign(
                    jacobian,
                    i,
                    trial[a],
                    residuals[i],
                    variances[i],
                    classes,
                    counts,
                    step,
                    covariance,
                )
