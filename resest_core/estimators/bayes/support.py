"""Choose which entries of a vector are not zero, by stepwise search on the evidence."""

import math

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.linalg.jit import kernel


@kernel
def log_support_prior(size: int, n: int) -> float:
    """Every size is as likely as any other, and so is every support of a size."""
    return math.lgamma(size + 1) + math.lgamma(n - size + 1) - math.lgamma(n + 2)


@kernel
def _toggle(table: Floats, k: int, leaving: bool) -> None:
    """Goodnight's sweep operator, and its inverse."""
    pivot, column = table[k, k], table[k].copy()
    for i in range(len(table)):
        scaled = column[i] / pivot
        for j in range(len(table)):
            table[i, j] -= scaled * column[j]
    for i in range(len(table)):
        table[i, k] = table[k, i] = (-1 if leaving else 1) * column[i] / pivot
    table[k, k] = -1 / pivot


@kernel
def best_support(information: Floats, pull: Floats, slab: Floats) -> Bools:
    """For the likelihood exp(pullᵀc − ½ cᵀ information c), with cⱼ either 0 or N(0, slabⱼ).

    It searches from the empty support and from the full one, and keeps the better.
    """
    n = len(pull)
    best, best_evidence = np.zeros(n, dtype=np.bool_), -np.inf
    for forced in (0, n):
        table = np.zeros((n + 1, n + 1))
        for i in range(n):
            for j in range(n):
                table[i, j] = information[i, j] * np.sqrt(slab[i] * slab[j]) + (i == j)
            table[i, n] = table[n, i] = pull[i] * np.sqrt(slab[i])
        inside, size, evidence = np.zeros(n, dtype=np.bool_), 0, log_support_prior(0, n)
        for move in range(4 * n):
            choice, most = -1, -np.inf if move < forced else 1e-6
            for k in range(n):
                if move < forced and inside[k]:
                    continue
                odds = size / (n - size + 1) if inside[k] else (size + 1) / (n - size)
                change = 0.5 * (table[k, n] ** 2 / table[k, k] - np.log(abs(table[k, k])))
                change += -np.log(odds) if inside[k] else np.log(odds)
                if change > most:
                    choice, most = k, change
            if choice < 0:
                break
            _toggle(table, choice, inside[choice])
            size += -1 if inside[choice] else 1
            inside[choice], evidence = not inside[choice], evidence + most
        if evidence > best_evidence:
            best, best_evidence = inside, evidence
    return best
