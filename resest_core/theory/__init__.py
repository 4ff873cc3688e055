"""The paper's linear theory, for any (m, n) matrix H with m > n and full column rank.

The model is y = Hx + e, with e sparse. ``H = [Q₁ Q₂][R₁; 0]`` is its QR decomposition, so that
range(H) is the null space of Q₂ᵀ. Nothing here knows of power systems.
"""

from resest_core.theory.bounds import (
    best_k_term_error,
    correctable_errors_limit,
    noise_tail_bound,
    null_space_error_bound,
    restricted_isometry_error_bound,
    saturated_error_bound,
    state_error_bound,
)
from resest_core.theory.conditions import Condition, row_norm_condition, submatrix_condition
from resest_core.theory.constants import (
    Bracket,
    correctable_errors,
    decodes_uniquely,
    null_space_constant,
    restricted_isometry_constant,
)
from resest_core.theory.decoders import decode_l0, decode_l1, decode_l1_parity, decode_with_prior
from resest_core.theory.matrices import TooMuchWork

__all__ = [
    "Bracket",
    "Condition",
    "TooMuchWork",
    "best_k_term_error",
    "correctable_errors",
    "correctable_errors_limit",
    "decode_l0",
    "decode_l1",
    "decode_l1_parity",
    "decode_with_prior",
    "decodes_uniquely",
    "noise_tail_bound",
    "null_space_constant",
    "null_space_error_bound",
    "restricted_isometry_constant",
    "restricted_isometry_error_bound",
    "row_norm_condition",
    "saturated_error_bound",
    "state_error_bound",
    "submatrix_condition",
]
