"""Statistics of readings that agree with each other, and yet may not be true.

Each takes residuals, the apparent set-points less the prior's, one interval a row. The prior
calibrates them on its history, and `bayes` raises its alarm on them.
"""

from functools import lru_cache

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.grid.grid import Grid
from resest_core.priors.covariance.noise import Precision

# How far back a jump is measured from, whichever is shorter. Both are round choices.
MEMORY_SECONDS = 1800
MEMORY_INTERVALS = 30
SOURCES = 3  # the most unusual loads, each of which is tried with every other; a round choice


@lru_cache(maxsize=4)
def load_setpoints(grid: Grid) -> Ints:
    """Where the P of each load stands among the set-points."""
    nodes = np.unique(grid.load_node) if len(grid.load_node) else np.arange(grid.n_nodes)
    return grid.angle_index[nodes][~grid.reference[nodes]]


def transfers(residuals: Floats, precision: Precision, loads: Ints) -> tuple[Floats, Ints, Ints]:
    """The largest z-score of power having moved between two loads, and which gains and loses.

    With the precision P and g = P r, that from b to a is (gₐ − g_b) / √(Pₐₐ + P_bb − 2Pₐ_b).
    """
    rows, size = np.arange(len(residuals)), np.zeros(len(residuals))
    gaining, losing = np.zeros((2, len(residuals)), dtype=np.int64)
    if len(loads) < 2:
        return size, gaining, losing
    gradient, own = precision.times(residuals)[:, loads], precision.diagonal[loads]
    sources = np.argsort(-np.abs(gradient) / np.sqrt(own.clip(1e-12)), axis=1)[:, :SOURCES]
    tried = np.unique(sources)
    units = np.arange(residuals.shape[1]) == loads[tried, None]
    cross = precision.times(units.astype(float))[:, loads]
    deviations = np.sqrt((own[tried, None] + own - 2 * cross).clip(1e-12))
    for a in sources.T:
        scores = (gradient[rows, a, None] - gradient) / deviations[np.searchsorted(tried, a)]
        b = np.abs(scores).argmax(axis=1)
        best = scores[rows, b]
        larger = np.abs(best) > size
        size[larger] = np.abs(best[larger])
        gaining[larger], losing[larger] = loads[np.where(best > 0, (a, b), (b, a))[:, larger]]
    return size, gaining, losing


def jumps(changes: Floats, away: Floats, sudden: Precision, loads: Ints) -> Floats:
    """The largest transfer in each `change`, if it leads `away` from the prior; else zero.

    One that leads towards the prior is an attack's end, or the end of a true excursion.
    """
    size, gaining, losing = transfers(changes, sudden, loads)
    rows = np.arange(len(size))
    return size * (away[rows, gaining] > away[rows, losing])


def change(residual: Floats, recent: Floats) -> Floats:
    """Scaled so that it is as noisy after a few intervals as after many."""
    return (residual - recent.mean(axis=0)) * np.sqrt(len(recent) / (len(recent) + 1))
