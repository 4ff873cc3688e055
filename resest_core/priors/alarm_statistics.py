"""Statistics of readings that agree with each other, and yet may not be true.

Each takes residuals, the apparent set-points less the prior's, one interval a row. The prior
calibrates them on its history, and `bayes` raises its alarm on them.
"""

from functools import lru_cache

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.grid.grid import Grid

# How far back a jump is measured from, whichever is shorter. Both are round choices.
MEMORY_SECONDS = 1800
MEMORY_INTERVALS = 30


@lru_cache(maxsize=4)
def load_setpoints(grid: Grid) -> Ints:
    """Where the P of each load stands among the set-points."""
    nodes = np.unique(grid.load_node) if len(grid.load_node) else np.arange(grid.n_nodes)
    return grid.angle_index[nodes][~grid.reference[nodes]]


def distance(residuals: Floats, precision: Floats) -> Floats:
    return ((residuals @ precision) * residuals).sum(axis=-1)


def transfers(residual: Floats, precision: Floats, loads: Ints) -> Floats:
    """For each two loads, the z-score of power having moved from the second to the first."""
    gradient, block = precision[loads] @ residual, precision[loads][:, loads]
    own = block.diagonal()
    return (gradient[:, None] - gradient) / np.sqrt(
        np.maximum(own[:, None] + own - 2 * block, 1e-12)
    )


def largest_transfer(residual: Floats, precision: Floats, loads: Ints) -> float:
    return float(transfers(residual, precision, loads).max(initial=0.0))


def jump(
    residual: Floats, recent: Floats, precision: Floats, sudden_precision: Floats, loads: Ints
) -> float:
    """The largest transfer since the `recent` residuals, if it leads away from the prior.

    One that leads towards the prior is an attack's end, or the end of a true excursion.
    """
    if len(loads) < 2:
        return 0.0
    scores = transfers(change(residual, recent), sudden_precision, loads)
    gaining, losing = loads[list(divmod(int(scores.argmax()), len(loads)))]
    direction = precision[gaining] - precision[losing]
    return float(scores.max()) if direction @ (residual + recent.mean(axis=0)) > 0 else 0.0


def change(residual: Floats, recent: Floats) -> Floats:
    """Scaled so that it is as noisy after a few intervals as after many."""
    return (residual - recent.mean(axis=0)) * np.sqrt(len(recent) / (len(recent) + 1))
