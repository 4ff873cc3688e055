"""A Gaussian process in weight space, which learns for each target what matters to it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from resest_core.array_types import Floats, Ints
from resest_core.linalg.jit import dense_kernel
from resest_core.linalg.sparse import dot

_PRUNED = 1e-7  # a prior variance below which a feature is dropped; a round choice


class _Sums(NamedTuple):
    """Sums of products over rows, each as the four terms that `_whitened` combines for any ρ."""

    features: Floats  # (4, features, features)
    cross: Floats  # (4, targets, features)
    targets: Floats  # (4, targets)


class RelevanceGP(RegressorMixin, BaseEstimator):
    """Target j has the kernel  kⱼ(t, t') = Σ_g vⱼ_g φ_g(t)ᵀφ_g(t') + sⱼ² ρⱼ^|t − t'|.

    The first term is a sum over groups g of basis functions. The second is drift that nothing
    explains; without it, a slow drift would pass for an effect of whatever moved with it. It is
    handled exactly, by differencing neighbouring rows with ρ. The variances v and s² follow
    MacKay's fixed point for the marginal likelihood (Tipping 2001, eq. 16 and 18), with each v
    divided by `caution` on the way, so that a weak effect is dropped rather than half believed.

    The rows enter only through sums that all targets share, so a target's cost does not grow
    with their number.

    The defaults, the starting values and the cap on ρ are round choices.

    Feature 0 must be the constant, in a group of its own.
    """

    def __init__(self, groups: Ints, caution: float = 3.0, iterations: int = 25) -> None:
        self.groups, self.caution, self.iterations = groups, caution, iterations

    def fit(self, X: Floats, y: Floats, steps: Ints | None = None) -> Self:
        """X is (rows, features), y is (rows, targets), and `steps` numbers the rows' time steps."""
        steps = np.arange(len(X)) if steps is None else steps
        self._consecutive = np.diff(steps, prepend=steps[0] - 2) == 1
        self._centre, self._scale = y.mean(axis=0), np.maximum(y.std(axis=0), 1e-12)
        self._X, self._y = X, (y - self._centre) / self._scale
        weights, self.variances_, self.noise_, self.persistence_ = _fit(
            self._sums(0, len(X)), len(X), self.groups, self.caution, self.iterations
        )
        self.coef_ = self._unscaled(weights.T)
        return self

    def predict(self, X: Floats) -> Floats:
        return X @ self.coef_

    def weights_before(self, ends: Sequence[int]) -> Iterator[Floats]:
        """The weights that the rows before each end give, at the same hyperparameters."""
        sums = self._sums(0, 0)
        for first, end in zip([0, *ends], ends, strict=False):
            for total, part in zip(sums, self._sums(first, end), strict=True):
                total += part
            yield self._unscaled(_refit(sums, self.variances_, self.noise_, self.persistence_).T)

    def _unscaled(self, weights: Floats) -> Floats:
        weights = weights * self._scale
        weights[0] += self._centre
        return weights

    def _sums(self, first: int, end: int) -> _Sums:
        """Over these rows, the products of: each row with itself; with the one before, both ways
        round; the one before with itself; and with itself, a row that has none before it."""
        rows, follows = np.arange(first, end), self._consecutive[first:end]
        X, y = self._X, self._y[max(first - 1, 0) : end]
        mixed, places = np.zeros((4, len(y), X.shape[1])), rows - max(first - 1, 0)
        later, at = rows[follows], places[follows]
        mixed[0, places] = X[rows]
        mixed[1, at] = X[later - 1]
        mixed[1, at - 1] += X[later]
        mixed[2, at - 1] = X[later - 1]
        mixed[3, places[~follows]] = X[rows[~follows]]
        squares, lagged = y * y, 2 * y[1:] * y[:-1]
        counted = np.zeros((4, len(y)))
        for term, where in enumerate((places, at, at - 1, places[~follows])):
            counted[term, where] = 1
        targets = counted @ squares
        targets[1] = counted[1, 1:] @ lagged
        return _Sums(X[max(first - 1, 0) : end].T @ mixed, y.T @ mixed, targets)


@dense_kernel
def _fit(
    sums: _Sums, n_rows: int, groups: Ints, caution: float, iterations: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """The weights, the variances v, the noise s² and ρ of each target."""
    n_targets, size = sums.cross.shape[1:]
    weights, variances = np.zeros((n_targets, size)), np.empty((n_targets, size))
    noises, rhos, members = np.empty(n_targets), np.empty(n_targets), np.bincount(groups)
    gram, moments, root = np.empty((size, size)), np.empty(size), np.zeros((size + 12, size))
    active, local = np.empty(size, np.int64), np.empty(size, np.int64)
    ridge, mean, spread = np.empty(size), np.empty(size), np.empty(size)
    energy, count = np.empty(len(members)), np.empty(len(members))
    for j in range(n_targets):
        variance, rho, noise, total, n = variances[j], 0.5, 0.1, 0.0, size
        for a in range(size):
            variance[a], active[a] = 0.1 / members[groups[a]], a
        for iteration in range(iterations):
            if iteration and iteration % 5 == 0:
                rho = _persistence(sums, j, active[:n], mean)
            variance[0], before, n = 100.0, n, 0
            for a in range(before):
                if variance[active[a]] > 0:
                    active[n], local[n] = active[a], local[a]
                    ridge[n], n = noise / variance[active[a]], n + 1
            if iteration % 5 == 0:
                total = _whitened(sums, j, active[:n], rho, gram, moments)
                for a in range(n):
                    local[a] = a
            misfit = total - _posterior(gram, moments, local[:n], ridge, root, mean, spread)
            if iteration == iterations - 1:
                break
            energy[:], count[:] = 0.0, 0.0
            for a in range(n):
                misfit -= ridge[a] * mean[a] ** 2
                energy[groups[active[a]]] += mean[a] ** 2
                count[groups[active[a]]] += 1 - spread[a] * ridge[a]
            noise = max(misfit / max(n_rows - count.sum(), 1), 1e-8)
            for a in range(n):
                group = groups[active[a]]
                divisor = (1 + (caution - 1) / np.sqrt(members[group])) * count[group]
                value = energy[group] / max(divisor, 1e-12)
                variance[active[a]] = value if value >= _PRUNED else 0.0
        for a in range(n):
            weights[j, active[a]] = mean[a]
        noises[j], rhos[j] = noise, rho
    return weights, variances, noises, rhos


@dense_kernel
def _refit(sums: _Sums, variances: Floats, noises: Floats, rhos: Floats) -> Floats:
    size, weights = variances.shape[1], np.zeros(variances.shape)
    gram, moments, root = np.empty((size, size)), np.empty(size), np.zeros((size + 12, size))
    active, local = np.empty(size, np.int64), np.arange(size)
    ridge, mean, spread = np.empty(size), np.empty(size), np.empty(size)
    for j in range(len(variances)):
        n = 0
        for a in range(size):
            if variances[j, a] > 0:
                active[n], ridge[n], n = a, noises[j] / variances[j, a], n + 1
        _whitened(sums, j, active[:n], rhos[j], gram, moments)
        _posterior(gram, moments, local[:n], ridge, root, mean, spread)
        for a in range(n):
            weights[j, active[a]] = mean[a]
    return weights


@dense_kernel
def _whitened(
    sums: _Sums, j: int, active: Ints, rho: float, gram: Floats, moments: Floats
) -> float:
    """XᵀX (its lower half) and Xᵀy, and in return yᵀy, after each row has had ρ times the one
    before it taken off. A row with none before it is multiplied by √(1 − ρ²) instead."""
    f, c, y = sums
    for a in range(len(active)):
        p = np.uintp(active[a])
        moments[a] = c[0, j, p] - rho * (c[1, j, p] - rho * (c[2, j, p] - c[3, j, p]))
        for b in range(a + 1):
            q = np.uintp(active[b])
            gram[a, b] = f[0, p, q] - rho * (f[1, p, q] - rho * (f[2, p, q] - f[3, p, q]))
    return y[0, j] - rho * (y[1, j] - rho * (y[2, j] - y[3, j]))


@dense_kernel
def _persistence(sums: _Sums, j: int, active: Ints, mean: Floats) -> float:
    """The slope of the residuals on those of the row before."""
    f, c, y = sums
    lagged, earlier = y[1, j], y[2, j]
    for a in range(len(active)):
        p = active[a]
        lagged, earlier = lagged - 2 * mean[a] * c[1, j, p], earlier - 2 * mean[a] * c[2, j, p]
        for b in range(len(active)):
            lagged += mean[a] * mean[b] * f[1, p, active[b]]
            earlier += mean[a] * mean[b] * f[2, p, active[b]]
    return min(max(lagged / 2 / max(earlier, 1e-300), 0.0), 0.97)


@dense_kernel
def _posterior(
    gram: Floats,
    moments: Floats,
    local: Ints,
    ridge: Floats,
    root: Floats,
    mean: Floats,
    spread: Floats,
) -> float:
    """With A = gram + diag(ridge) and b = moments at `local`: A⁻¹b, diag A⁻¹, and in return bᵀA⁻¹b.

    `root` becomes the inverse of A's Cholesky factor, four rows at a time, which at these sizes
    takes half the time of LAPACK. It must be zero above its diagonal, and have 12 spare rows.
    """
    n, explained, given, entries = len(local), 0.0, root[-8:-4], root[-4:]
    for first in range(0, n, 4):
        for q in range(4):
            row = local[min(first + q, n - 1)]  # a short last block repeats its last row
            for k in range(min(first + q, n - 1)):
                given[q, k], root[first + q, k] = gram[row, local[k]], 0.0
        _eliminate(root, first, given, entries)
        for q in range(min(4, n - first)):
            i = first + q
            for j in range(first, i):
                entries[q, j] = entry = dot(root[j, : j + 1], given[q])
                for k in range(j + 1):
                    root[i, k] -= entry * root[j, k]
            pivot = gram[local[i], local[i]] + ridge[i] - dot(entries[q, :i], entries[q])
            root[i, i], scale = 1.0, 1 / np.sqrt(max(pivot, ridge[i]))
            for k in range(i + 1):
                root[i, k] *= scale
    for i in range(n):
        mean[i], spread[i], entry = 0.0, 0.0, 0.0
        for k in range(i + 1):
            entry += root[i, k] * moments[local[k]]
        for k in range(i + 1):
            mean[k] += entry * root[i, k]
            spread[k] += root[i, k] * root[i, k]
        explained += entry * entry
    return explained


@dense_kernel
def _eliminate(root: Floats, first: int, given: Floats, entries: Floats) -> None:
    """For four new rows of A: their `entries` in the factor, and what `root`'s earlier rows add."""
    for j in range(first):
        a, b, c, d, row = 0.0, 0.0, 0.0, 0.0, root[j]
        for k in range(np.uintp(j // 4 * 4 + 4)):
            a, b = a + row[k] * given[0, k], b + row[k] * given[1, k]
            c, d = c + row[k] * given[2, k], d + row[k] * given[3, k]
        entries[0, j], entries[1, j], entries[2, j], entries[3, j] = a, b, c, d
    for j in range(0, first, 4):
        r0, r1, r2, r3 = root[j], root[j + 1], root[j + 2], root[j + 3]
        for q in range(4):
            a, b, c, d = entries[q, j], entries[q, j + 1], entries[q, j + 2], entries[q, j + 3]
            row = root[first + q]
            for k in range(np.uintp(j + 4)):
                row[k] -= a * r0[k] + b * r1[k] + c * r2[k] + d * r3[k]
