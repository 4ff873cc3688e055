"""Checks of the theory's arguments, and the enumeration of subsets within a limit."""

from collections.abc import Iterator
from itertools import combinations, islice
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from resest_core.array_types import Floats, Ints
from resest_core.errors import InputError

MOST_SUBSETS = 1_000_000  # a round choice


class TooMuchWork(InputError):
    """An exact answer would take more cases than the limit allows.

    Examples
    --------
    >>> from resest_core import theory
    >>> try:
    ...     theory.decodes_uniquely([[1.0]] * 5, 1, limit=3)
    ... except theory.TooMuchWork as error:
    ...     print(str(error).partition(";")[0])
    this needs 10 subsets of 2 rows out of 5, and the limit is 3
    """


def shape_of(matrix: ArrayLike) -> tuple[int, int]:
    """The checks that cost little, so that too much work is refused before any factorisation."""
    H = np.asarray(matrix, dtype=float)
    if H.ndim != 2 or not 0 < H.shape[1] < H.shape[0] or not np.isfinite(H).all():
        raise InputError(
            f"the matrix has shape {H.shape}; give a finite one with more rows than columns"
        )
    return H.shape[0], H.shape[1]


def coding_matrix(matrix: ArrayLike) -> Floats:
    shape_of(H := np.asarray(matrix, dtype=float))
    if (rank := np.linalg.matrix_rank(H)) < H.shape[1]:
        raise InputError(
            f"the matrix has rank {rank} and {H.shape[1]} columns; remove dependent ones"
        )
    return H


def vector(values: ArrayLike, size: int, name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise InputError(f"{name} has shape {array.shape}; give {size} finite values")
    return array


def sparsity(k: int, most: int) -> int:
    if k != int(k) or not 1 <= k <= most:
        raise InputError(f"k is {k}; give a whole number from 1 to {most}")
    return int(k)


def orthogonal_parts(H: Floats) -> tuple[Floats, Floats]:
    """Q₁ and Q₂."""
    Q = np.linalg.qr(H, mode="complete")[0]
    return Q[:, : H.shape[1]], Q[:, H.shape[1] :]


def refuse_over(count: int, limit: int, what: str, fix: str = "lower k") -> None:
    if count > limit:
        raise TooMuchWork(
            f"this needs {count:,} {what}, and the limit is {limit:,}; {fix}, or raise `limit`"
        )


def refuse_subsets(m: int, k: int, limit: int) -> None:
    refuse_over(comb(m, k), limit, f"subsets of {k} rows out of {m}")


def subsets(m: int, k: int, limit: int) -> Iterator[Ints]:
    """All k-subsets of m rows, in (batch, k) arrays."""
    refuse_subsets(m, k, limit)
    remaining = combinations(range(m), k)
    while batch := list(islice(remaining, 5000)):
        yield np.array(batch, dtype=np.int64).reshape(len(batch), k)


def submatrices(gram: Floats, batch: Ints) -> Floats:
    return gram[batch[:, :, None], batch[:, None, :]]
