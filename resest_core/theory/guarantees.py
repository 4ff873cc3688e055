"""What the linear theory guarantees for a grid and its meters, at the base case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from resest_core.array_types import Bools, Floats
from resest_core.estimators.base import EstimatorOptions
from resest_core.estimators.l1.program import Program
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.sparse import Sparse, as_scipy, dense, from_scipy
from resest_core.linalg.statistics import chi_square
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of, observability
from resest_core.priors.base import Prior
from resest_core.priors.prediction import PriorPrediction
from resest_core.theory import Bracket, Condition, row_norm_condition, submatrix_condition
from resest_core.theory.constants import NullSpace
from resest_core.theory.programs import LeastL1

# Round choices, as are the weights of the search for sparse attacks.
_MOST_CHANNELS = 1200  # γ takes a linear program a channel, and each grows with their number
_ZERO = 1e-8  # a smaller entry of an attack is rounding
_RIDGE = 1e-18  # holds the states that no meter sees, against rows of unit length


@dataclass(frozen=True)
class Decoding:
    """Of ℓ1 decoding without a prior, with every channel taken as open to attack."""

    gamma: dict[int, Bracket]
    correctable: Bracket
    submatrix_condition: Condition
    row_norm_condition: Condition


@dataclass(frozen=True)
class PermittedError:
    """The farthest from the prior's centre that its ellipsoid lets an estimate go, by bus."""

    tau: float
    vm_pu: dict[int, float]
    va_degree: dict[int, float]


@dataclass(frozen=True)
class Guarantees:
    buses: int
    states: int
    meters: int
    unobservable_buses: list[int]
    critical_meters: list[str]
    decoding: Decoding | None
    stealthy_attack_meters: dict[str, Bracket]
    permitted_error: PermittedError | None
    notes: list[str]


def analyse(
    model: MeasurementModel, prediction: PriorPrediction | None, options: EstimatorOptions
) -> Guarantees:
    grid, notes = model.grid, []
    m, jacobian = model.n_channels, ac.linearise(model.rows, grid.base_state)[1]
    unseen = observability(model).states(np.ones(m, dtype=bool))
    critical = np.array(model.channel_names)[critical_channels(jacobian) & ~model.virtual]
    decoding, attacks = None, {}
    if unseen.any() or m == grid.n_states:
        notes.append(
            "With no spare meter, or an unobservable bus, no false meter can be corrected."
        )
    elif m > _MOST_CHANNELS:
        notes.append(
            f"γ and the stealthy attacks need over {m:,} linear programs of {m:,} rows, "
            f"and the limit is {_MOST_CHANNELS:,}; analyse one area of the grid."
        )
    else:
        space = NullSpace(H := dense(jacobian))
        gamma = {k: space.constant(k) for k in (1, 2, 3) if k <= m}
        decoding = Decoding(
            gamma, space.correctable(), submatrix_condition(H, 1), row_norm_condition(H, 1)
        )
        attacks = dict(zip(grid.state_names, stealthy_attack_sizes(H, model.virtual), strict=True))
    permitted = (
        None
        if prediction is None or unseen.any()
        else permitted_error(model, prediction, options.tau)
    )
    return Guarantees(
        len(grid.buses),
        grid.n_states,
        int(model.live.sum()),
        buses_of(grid, unseen).tolist(),
        critical.tolist(),
        decoding,
        attacks,
        permitted,
        notes,
    )


def critical_channels(jacobian: Sparse) -> Bools:
    """Channels with a leverage of one: their residual is zero whatever they read.

    It is tried on random readings. Unlike a leverage, a residual can be refined to full precision.
    """
    rows = as_scipy(jacobian)
    rows.sum_duplicates()
    m, n = rows.shape
    unit = sparse.diags_array(1 / np.sqrt(rows.power(2).sum(axis=1)).clip(1e-12)) @ rows
    held = from_scipy(sparse.vstack([unit, sparse.eye_array(n)]))
    pattern = ldl.analyse(held.start, held.columns, n)
    weights = np.append(np.ones(m), np.full(n, _RIDGE))
    factors = ldl.factorise(pattern, held, weights)
    left = np.pad(np.random.default_rng(0).standard_normal((16, m)), ((0, 0), (0, n)))
    for _ in range(2):
        left = np.array([ldl.projected(pattern, held, factors, weights, row) for row in left])
    return (left[:, :m] ** 2).mean(axis=0) < 1e-10


def typical_prediction(prior: Prior) -> PriorPrediction:
    """What the prior says of an ordinary interval."""
    return prior.predict(prior.typical_auxiliary())[0]


def permitted_error(
    model: MeasurementModel, prediction: PriorPrediction, tau: float
) -> PermittedError:
    h, jacobian = ac.linearise(model.rows, prediction.state)
    m, zeros = len(h), np.zeros(len(h))
    prior = prediction.mean - h, prediction.deviation, prediction.meter_radius(tau, m)
    program = Program(
        jacobian, zeros, zeros, model.sigma, chi_square(tau, m), *prior
    ).made_feasible()[0]
    magnitudes, angles = model.grid.by_bus(program.error_bound(np.zeros(jacobian.width)))
    by_bus = (
        dict(zip(model.grid.buses.tolist(), v.tolist(), strict=True))
        for v in (magnitudes, np.degrees(angles))
    )
    return PermittedError(tau, *by_bus)


def stealthy_attack_sizes(H: Floats, fixed: np.ndarray) -> Sequence[Bracket]:
    """For each state j, min ‖Hc‖₀ over cⱼ ≠ 0, leaving the `fixed` rows at zero. It is NP-hard.

    The upper end is the sparsest attack that reweighted ℓ1 or a local search finds. The lower end
    counts disjoint sets of meters that each determine the state: an attack must touch them all.
    """
    rows = H / np.maximum(np.linalg.norm(H, axis=1, keepdims=True), 1e-300)
    least, n = LeastL1(rows), H.shape[1]
    upper = np.full(n, np.inf)
    for j in range(n):
        weights = np.where(fixed, 1e6, 1.0)
        attacks = [rows[:, j]]
        for _ in range(3):
            attacks.append(v := least(weights, np.eye(n)[j])[1])
            weights = np.where(fixed, 1e6, 1 / (np.abs(v) / np.abs(v).max() + 0.02))
        for v in [*attacks, _thinned(rows, attacks[0], j)]:
            touched = np.abs(v) > _ZERO * np.abs(v).max()
            if not touched[fixed].any():
                c = np.abs(np.linalg.lstsq(rows, v)[0])  # it serves every state that it moves
                upper[c > 1e-6 * c.max()] = np.minimum(upper[c > 1e-6 * c.max()], touched.sum())
    return [Bracket(_disjoint_witnesses(rows, fixed, j), float(upper[j])) for j in range(n)]


def _thinned(rows: Floats, attack: Floats, state: int) -> Floats:
    """Move other states too, each by the amount that returns the most meters to their truth."""
    for other in np.tile(np.delete(np.arange(rows.shape[1]), state), 2):
        seen = np.flatnonzero(np.abs(rows[:, other]) > _ZERO)
        amounts = np.append(0.0, -attack[seen] / rows[seen, other])
        touched = np.abs(attack[seen] + amounts[:, None] * rows[seen, other]) > _ZERO
        attack = attack + amounts[touched.sum(axis=1).argmin()] * rows[:, other]
    return attack


def _disjoint_witnesses(rows: Floats, fixed: np.ndarray, state: int) -> int:
    """Greedily: the meters with the least ℓ1 norm that combine into the state, again and again."""
    free, count = np.ones(len(rows), dtype=bool), 0
    while free.any() and count < len(rows):
        columns, cost = sparse.csc_array(rows[free].T), np.where(fixed[free], 0.0, 1.0)
        found = linprog(
            np.tile(cost, 2),
            A_eq=sparse.hstack([columns, -columns]),
            b_eq=np.eye(rows.shape[1])[state],
        )
        if not found.success:
            break
        free[np.flatnonzero(free)[(found.x.reshape(2, -1).sum(axis=0) > _ZERO) & ~fixed[free]]] = (
            False
        )
        count += 1
    return count
