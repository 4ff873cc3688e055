"""All that `bayes` knows of the unknowns, as equations with a sparse Jacobian.

The unknowns are the state x and the prior's common factors f. There is an equation for

- each channel:   hᵢ(x) = yᵢ
- each set-point: gⱼ(x) − Fⱼf = uⱼ, the prior as a pseudo-measurement
- each factor:    fₖ = 0

A coordinated attack adds the unknowns c, by which the untrusted meters' state is false.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.linalg import ldl
from resest_core.linalg.jit import at, kernel
from resest_core.linalg.sparse import Sparse, spans
from resest_core.measurement.branches import Network, linearise

TRUE, SHOWN, DIFFERENCE = 0, 1, 2


class Equations(NamedTuple):
    """Equation i is r + `linear`ᵢ·z, where r is row sourceᵢ of `rows`, or 0 if that is -1.

    By viewᵢ, r is TRUE: r(x); SHOWN: r(x) + Δ; or the DIFFERENCE Δ = (r'(x + εc) − r(x)) / ε,
    with r' from `shown`. So ε = 1 gives the readings of another state, and ε → 0 adds H(x)c.
    """

    rows: Network
    shown: Network
    epsilon: float
    source: Ints
    view: Ints
    linear: Sparse
    n_states: int
    first_shift: int  # where c stands among the unknowns
    start: Ints  # the Jacobian's pattern
    columns: Ints


@kernel
def evaluate(equations: Equations, unknowns: Floats) -> tuple[Floats, Sparse]:
    rows, shown, epsilon, source, view, linear, n, first_shift, start, columns = equations
    state = unknowns[:n].copy()
    h, jacobian = linearise(rows, state)
    other, bent = h, jacobian
    if first_shift < len(unknowns):
        for j in range(n):
            state[j] += epsilon * unknowns[first_shift + j]
        other, bent = linearise(shown, state)
    values, slopes = np.zeros(len(source)), np.empty(len(columns))
    for i in range(len(source)):
        r, put, total = source[i], at(start[i]), 0.0
        if r >= 0:
            first = at(jacobian.start[r])
            length = at(jacobian.start[r + 1]) - first
            if view[i] == TRUE:
                total = h[r]
                for k in range(length):
                    slopes[put + k] = jacobian.values[first + k]
            else:
                own = 1.0 * (view[i] != DIFFERENCE)
                total = own * h[r] + (other[r] - h[r]) / epsilon
                for k in range(length):
                    slope, moved = jacobian.values[first + k], bent.values[first + k]
                    slopes[put + k] = own * slope + (moved - slope) / epsilon
                    slopes[put + length + k] = moved
                put += length
            put += length
        for k in range(at(linear.start[i]), at(linear.start[i + 1])):
            total += linear.values[k] * unknowns[at(linear.columns[k])]
            slopes[put], put = linear.values[k], put + at(1)
        values[i] = total
    return values, Sparse(start, columns, slopes, len(unknowns))


@dataclass(frozen=True, eq=False)
class Layout:
    """The equations' structure, which is analysed once and serves every snapshot."""

    equations: Equations
    pattern: ldl.Pattern

    @classmethod
    def of(
        cls,
        rows: Network,
        state: Floats,
        source: Ints,
        view: Ints,
        linear: Sparse,
        first_shift: int,
    ) -> Self:
        jacobian = linearise(rows, state)[1]
        lengths = np.where(source >= 0, np.diff(jacobian.start)[source], 0)
        again, extra = lengths * (view != TRUE), np.diff(linear.start)
        start = np.append(0, (lengths + again + extra).cumsum())
        columns, first = np.empty(start[-1], dtype=np.int64), jacobian.start[source]
        columns[spans(start[:-1], lengths)] = jacobian.columns[spans(first, lengths)]
        shifted = jacobian.columns[spans(first, again)] + first_shift
        columns[spans(start[:-1] + lengths, again)] = shifted
        columns[spans(start[1:] - extra, extra)] = linear.columns
        return cls(
            Equations(
                rows, rows, 1.0, source, view, linear, len(state), first_shift, start, columns
            ),
            ldl.analyse(start, columns, linear.width),
        )


def honest_layout(rows: Network, state: Floats, n_factors: int) -> Layout:
    """`rows` holds the channels, then the set-points."""
    n, size = len(state), len(rows.rows.kind) + rows.n_extra
    factors = n + np.arange(n_factors)
    lengths = np.repeat([0, n_factors, 1], [size - n, n, n_factors])
    columns = np.tile(factors, n + 1)
    linear = Sparse(np.append(0, lengths.cumsum()), columns, np.ones(len(columns)), n + n_factors)
    source = np.append(np.arange(size), np.full(n_factors, -1))
    return Layout.of(rows, state, source, np.full(len(source), TRUE), linear, linear.width)


def attacked_layout(honest: Layout, state: Floats, exposed: Bools, by_setpoint: bool) -> Layout:
    """The `exposed` channels show x + c, and n more equations say how large c is.

    They are about c itself or, `by_setpoint`, about g(x + c) − g(x) − d·t. There the two last
    unknowns t, with an equation each, are P and Q that move between the set-points that d marks.
    """
    base, n = honest.equations, len(state)
    first_shift, n_channels = base.linear.width, len(exposed)
    moved = first_shift + n + np.arange(2)
    if by_setpoint:
        source, columns = n_channels + np.arange(n), np.tile(moved, n + 1)
        lengths = np.repeat([2, 1], [n, 2])
    else:
        source, columns, lengths = np.full(n, -1), first_shift + np.arange(n), np.ones(n, int)
    source = np.hstack([base.source, source, np.full(2 * by_setpoint, -1)])
    view = np.where(np.arange(len(source)) < len(base.source), TRUE, DIFFERENCE)
    view[:n_channels][exposed] = SHOWN
    linear = Sparse(
        np.append(base.linear.start, base.linear.start[-1] + lengths.cumsum()),
        np.append(base.linear.columns, columns),
        np.ones(len(base.linear.columns) + len(columns)),
        first_shift + n + 2 * by_setpoint,
    )
    return Layout.of(base.rows, state, source, view, linear, first_shift)
