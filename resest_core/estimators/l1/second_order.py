"""Algebra of the second-order cone {u : u₀ ≥ ‖u₁‖}.

The scaling is Nesterov and Todd's, in the notation of Vandenberghe's "The CVXOPT linear and
quadratic cone program solvers": W = η [[w₀, w₁ᵀ], [w₁, I + w₁w₁ᵀ/(1 + w₀)]], with Wz = W⁻¹s.
"""

import numpy as np

from resest_core.array_types import Floats
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import dot


@kernel
def _hyperbolic(u: Floats, v: Floats) -> float:
    return u[0] * v[0] - dot(u[1:], v[1:])


@kernel
def scaling(s: Floats, z: Floats) -> tuple[Floats, float]:
    """w and η."""
    s_norm, z_norm = np.sqrt(_hyperbolic(s, s)), np.sqrt(_hyperbolic(z, z))
    twice_gamma = np.sqrt(2 + 2 * dot(s, z) / (s_norm * z_norm))
    w = np.empty(len(s))
    for i in range(1, len(s)):
        w[i] = (s[i] / s_norm - z[i] / z_norm) / twice_gamma
    w[0] = np.sqrt(1 + dot(w[1:], w[1:]))
    return w, np.sqrt(s_norm / z_norm)


@kernel
def _scaled(w: Floats, eta: float, u: Floats, power: float) -> Floats:
    """W u for power 1, and W⁻¹u for power −1."""
    factor, inner = eta**power, dot(w[1:], u[1:])
    along = power * u[0] + inner / (1 + w[0])
    result = np.empty(len(u))
    result[0] = factor * (w[0] * u[0] + power * inner)
    for i in range(1, len(u)):
        result[i] = factor * (u[i] + along * w[i])
    return result


@kernel
def dual_step(w: Floats, eta: float, z: Floats, ds: Floats, target: Floats, inner: float) -> Floats:
    """dz = target − z − W⁻² ds, where ds₀ = 0 and `inner` is 2 w₁ᵀds₁."""
    dz = np.empty(len(z))
    dz[0] = target[0] - z[0] + inner * w[0] / eta**2
    for i in range(1, len(z)):
        dz[i] = target[i] - z[i] - (ds[i] + inner * w[i]) / eta**2
    return dz


@kernel
def corrected_target(w: Floats, eta: float, z: Floats, ds: Floats, dz: Floats, mu: float) -> Floats:
    """Mehrotra's corrector, W⁻¹(λ \\ (μe − W⁻¹ds ∘ W dz)), with λ = Wz."""
    point, a, b = _scaled(w, eta, z, 1.0), _scaled(w, eta, ds, -1.0), _scaled(w, eta, dz, 1.0)
    r = np.empty(len(z))
    for i in range(1, len(z)):
        r[i] = -a[0] * b[i] - b[0] * a[i]
    r[0] = mu - dot(a, b)
    r[0] = _hyperbolic(point, r) / _hyperbolic(point, point)
    for i in range(1, len(z)):
        r[i] = (r[i] - r[0] * point[i]) / point[0]
    return _scaled(w, eta, r, -1.0)


@kernel
def reciprocal_reach(u: Floats, du: Floats) -> float:
    """1/α for the largest α that keeps u + α du in the cone; 0 if there is no largest."""
    a, b, c = _hyperbolic(du, du), _hyperbolic(u, du), _hyperbolic(u, u)
    return max(0.0, (np.sqrt(max(b * b - a * c, 0.0)) - b) / c)
