"""A primal-dual interior-point solver for the one cone program of Algorithm 1:

    minimise Σ wᵢ tᵢ   subject to   −t ≤ y − Hx − ε ≤ t,   ‖a ∘ (Hx + ε − μ)‖ ≤ 1,   ‖b ∘ ε‖ ≤ 1

In the Newton system, t and ε are diagonal but for one rank-one term from each ellipsoid. So a
step is one sparse factorisation of a gain matrix HᵀWH, and a 2 × 2 Woodbury correction.
Below, v stands for Hx + ε. Slacks and duals come in pairs of rows: (t − r, t + r) for the
residual r, and (prior, noise) for the cones.
"""

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.l1 import second_order as cone
from resest_core.linalg import ldl
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse, dot, longest, times, transposed_times

# Round choices, as are the limits on iterations and the margins below. The tests hold the results
# to those of CVXPY's solver.
GAP = 1e-8  # relative duality gap at which to stop
CERTIFIED_GAP = 5e-7  # the most that is accepted when rounding stops progress earlier
_FLOOR = 1e-2  # below this objective the gap is absolute


@kernel
def nearest_point(
    pattern: ldl.Pattern, jacobian: Sparse, centre: Floats, a: Floats, b: Floats, reach: float
) -> tuple[Floats, Floats, float]:
    """The (x, ε) with ‖b ∘ ε‖ ≤ reach and the least ‖a ∘ (Hx + ε − μ)‖, and that distance.

    For a multiplier 1/u, x is a weighted least-squares fit and ε takes its share of the misfit.
    A secant search finds the u that puts ε on its boundary. ε = 0 is returned at once when it
    is well inside the prior.
    """
    x: Floats
    u, previous_u, previous_size = 0.0, 0.0, 0.0
    x, noise, distance = np.zeros(jacobian.width), np.zeros(len(a)), np.nan
    for iteration in range(60):
        weights = a * a / (1 + u * (a / b) ** 2)
        factors = ldl.factorise(pattern, jacobian, weights)
        fit = ldl.solve(pattern, factors, transposed_times(jacobian, weights * centre))
        if np.isnan(longest(fit)):
            return x, noise, np.nan
        x = fit
        gradient = weights * (centre - times(jacobian, x))
        noise = u * gradient / (b * b)
        distance = np.sqrt(dot(gradient / a, gradient / a))
        size = np.sqrt(dot(b * noise, b * noise))
        if (distance < 0.9 and size < reach) or abs(size - reach) < 1e-10:
            break
        if iteration == 0:
            following = reach / np.sqrt(dot(gradient / b, gradient / b))
        else:
            following = u + (reach - size) * (u - previous_u) / (size - previous_size)
        previous_u, previous_size, u = u, size, following
    return x, noise, distance


@kernel
def _diagonal_solve(
    pattern: ldl.Pattern, jacobian: Sparse, factors: Floats, d: Floats, rv: Floats, re: Floats
) -> tuple[Floats, Floats]:
    """Minimise ½ vᵀdv v − rvᵀv + ½ εᵀde ε − reᵀε. Returns x and the rows (v, ε).

    dv and de are the rows of `d`.
    """
    dv, de, m = d[0], d[1], len(rv)
    reduced = np.empty(m)
    for i in range(m):
        reduced[i] = (de[i] * rv[i] - dv[i] * re[i]) / (dv[i] + de[i])
    x = ldl.solve(pattern, factors, transposed_times(jacobian, reduced))
    fitted = times(jacobian, x)
    rows = np.empty((2, m))
    for i in range(m):
        rows[0, i] = (rv[i] + re[i] + de[i] * fitted[i]) / (dv[i] + de[i])
        rows[1, i] = (rv[i] + re[i] - dv[i] * fitted[i]) / (dv[i] + de[i])
    return x, rows


@kernel
def solve(
    pattern: ldl.Pattern,
    jacobian: Sparse,
    y: Floats,
    w: Floats,
    centre: Floats,
    a: Floats,
    b: Floats,
    x: Floats,
    noise: Floats,
) -> tuple[Floats, Floats, bool]:
    """From a strictly feasible (x, ε), the optimal one, and whether its dual certifies it."""
    m, n = len(y), len(x)
    x, noise, v = x.copy(), noise.copy(), times(jacobian, x) + noise
    s, z, ds, dz = np.empty((2, m)), np.empty((2, m)), np.empty((2, m)), np.empty((2, m))
    cs, cz = np.ones((2, m + 1)), np.zeros((2, m + 1))
    dcs, dcz, cw = np.zeros((2, m + 1)), np.zeros((2, m + 1)), np.empty((2, m + 1))
    diagonal, rank_one, eta = np.empty((2, m)), np.empty((2, m)), np.empty(2)
    rv, re, rt, zeros = np.empty(m), np.empty(m), np.empty(m), np.zeros(m)
    margin = dot(w, np.abs(y - v)) / m + _FLOOR
    for i in range(m):
        r = y[i] - v[i]
        s[0, i], s[1, i] = abs(r) - r + margin / w[i], abs(r) + r + margin / w[i]
        z[0, i] = z[1, i] = w[i] / 2
        cs[0, i + 1], cs[1, i + 1] = a[i] * (v[i] - centre[i]), b[i] * noise[i]
    cz[0, 0] = cz[1, 0] = margin

    best_x, best_noise, best = x.copy(), noise.copy(), np.inf
    for _ in range(80):
        gap = dot(s[0], z[0]) + dot(s[1], z[1]) + dot(cs[0], cz[0]) + dot(cs[1], cz[1])
        objective = 0.0
        for i in range(m):
            objective += w[i] * abs(y[i] - v[i])
            rv[i] = z[0, i] - z[1, i] + a[i] * cz[0, i + 1]
            re[i] = b[i] * cz[1, i + 1]
        # What the dual's rounding errors could add to the gap, over the range of ε and near x.
        slip = 0.0
        for value in transposed_times(jacobian, rv):
            slip += 1e-2 * abs(value)
        for i in range(m):
            slip += abs(rv[i] + re[i]) / b[i]
        error = (gap + slip) / max(objective, _FLOOR)
        if error < best:
            best_x, best_noise, best = x.copy(), noise.copy(), error
        if not error > GAP or gap < 1e-3 * slip:
            break

        for k in range(2):
            point, eta[k] = cone.scaling(cs[k], cz[k])
            for i in range(m + 1):
                cw[k, i] = point[i]
        for i in range(m):
            diagonal[0, i] = 4 / (s[0, i] / z[0, i] + s[1, i] / z[1, i]) + (a[i] / eta[0]) ** 2
            diagonal[1, i] = (b[i] / eta[1]) ** 2
            rank_one[0, i] = np.sqrt(2) * a[i] * cw[0, i + 1] / eta[0]
            rank_one[1, i] = np.sqrt(2) * b[i] * cw[1, i + 1] / eta[1]
            rt[i] = diagonal[0, i] * diagonal[1, i] / (diagonal[0, i] + diagonal[1, i])
        factors = ldl.factorise(pattern, jacobian, rt)
        x0, u0 = _diagonal_solve(pattern, jacobian, factors, diagonal, rank_one[0], zeros)
        if np.isnan(longest(x0)):
            break
        x1, u1 = _diagonal_solve(pattern, jacobian, factors, diagonal, zeros, rank_one[1])
        k00, k11 = 1 + dot(rank_one[0], u0[0]), 1 + dot(rank_one[1], u1[1])
        k01 = dot(rank_one[0], u1[0])

        target, cone_target = np.zeros((2, m)), np.zeros((2, m + 1))
        for corrector in range(2):
            for i in range(m):
                d0, d1 = z[0, i] / s[0, i], z[1, i] / s[1, i]
                rt[i] = (target[0, i] + target[1, i] - w[i]) / (d0 + d1)
                rv[i] = target[0, i] - target[1, i] - (d0 - d1) * rt[i]
                rv[i] += a[i] * cone_target[0, i + 1]
                re[i] = b[i] * cone_target[1, i + 1]
            dx, du = _diagonal_solve(pattern, jacobian, factors, diagonal, rv, re)
            p0, p1 = dot(rank_one[0], du[0]), dot(rank_one[1], du[1])
            c0 = (k11 * p0 - k01 * p1) / (k00 * k11 - k01 * k01)
            c1 = (k00 * p1 - k01 * p0) / (k00 * k11 - k01 * k01)
            reach = 0.0
            for i in range(m):
                du[0, i] -= c0 * u0[0, i] + c1 * u1[0, i]
                du[1, i] -= c0 * u0[1, i] + c1 * u1[1, i]
                d0, d1 = z[0, i] / s[0, i], z[1, i] / s[1, i]
                ds[0, i] = rt[i] + 2 * d1 / (d0 + d1) * du[0, i]
                ds[1, i] = rt[i] - 2 * d0 / (d0 + d1) * du[0, i]
                dz[0, i] = target[0, i] - z[0, i] - d0 * ds[0, i]
                dz[1, i] = target[1, i] - z[1, i] - d1 * ds[1, i]
                dcs[0, i + 1], dcs[1, i + 1] = a[i] * du[0, i], b[i] * du[1, i]
            for k in range(2):
                # Woodbury's coefficient is that inner product, without its cancellation.
                inner = np.sqrt(2) * eta[k] * (c1 if k else c0)
                step = cone.dual_step(cw[k], eta[k], cz[k], dcs[k], cone_target[k], inner)
                for i in range(m + 1):
                    dcz[k, i] = step[i]
                for i in range(m):
                    reach = max(reach, -ds[k, i] / s[k, i], -dz[k, i] / z[k, i])
                reach = max(reach, cone.reciprocal_reach(cs[k], dcs[k]))
                reach = max(reach, cone.reciprocal_reach(cz[k], dcz[k]))
            if corrector:
                alpha = 0.99 / max(reach, 0.99)
                for j in range(n):
                    x[j] += alpha * (dx[j] - c0 * x0[j] - c1 * x1[j])
                for i in range(m):
                    v[i] += alpha * du[0, i]
                    noise[i] += alpha * du[1, i]
                for k in range(2):
                    for i in range(m):
                        s[k, i] += alpha * ds[k, i]
                        z[k, i] += alpha * dz[k, i]
                    for i in range(m + 1):
                        cs[k, i] += alpha * dcs[k, i]
                        cz[k, i] += alpha * dcz[k, i]
            else:
                mu = (1 - 1 / max(reach, 1.0)) ** 3 * gap / (2 * m + 2)
                for k in range(2):
                    for i in range(m):
                        target[k, i] = (mu - ds[k, i] * dz[k, i]) / s[k, i]
                    step = cone.corrected_target(cw[k], eta[k], cz[k], dcs[k], dcz[k], mu)
                    for i in range(m + 1):
                        cone_target[k, i] = step[i]
    return best_x, best_noise, best <= CERTIFIED_GAP
