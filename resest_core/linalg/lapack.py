"""LAPACK's Cholesky routines, callable in place from cached Numba code.

`numpy.linalg` under Numba copies, raises on failure and has no triangular solve.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from resest_core.array_types import Floats
from resest_core.linalg.jit import kernel


def _routine(name: str, n_arguments: int) -> types.ExternalFunction:
    # Bound by name, since Numba cannot cache code that holds an address.
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    binding.add_symbol(f"resest_{name}", address)
    return types.ExternalFunction(f"resest_{name}", types.void(*[types.voidptr] * n_arguments))


_dpotrf, _dpotri, _dpotrs = _routine("dpotrf", 5), _routine("dpotri", 5), _routine("dpotrs", 8)
_FORTRAN_LOWER = ord("L")


@kernel
def _arguments(size: int) -> np.ndarray:
    """Triangle, size, one and info, which Fortran takes by address."""
    values = np.empty(4, dtype=np.int32)
    values[0], values[1], values[2], values[3] = _FORTRAN_LOWER, size, 1, 0
    return values


@kernel
def factor(matrix: Floats) -> bool:
    """Overwrite a symmetric matrix with its Cholesky factor; False if it has none."""
    a = _arguments(len(matrix))
    _dpotrf(a.ctypes, a[1:].ctypes, matrix.ctypes, a[1:].ctypes, a[3:].ctypes)
    return a[3] == 0 and np.isfinite(matrix[-1, -1])


@kernel
def solve(factored: Floats, vector: Floats) -> bool:
    """Overwrite `vector` with the solution."""
    a = _arguments(len(factored))
    size = a[1:].ctypes
    _dpotrs(a.ctypes, size, a[2:].ctypes, factored.ctypes, size, vector.ctypes, size, a[3:].ctypes)
    return a[3] == 0


@kernel
def invert(factored: Floats) -> float:
    """Overwrite the factor with the matrix's inverse; return the matrix's log-determinant."""
    size = len(factored)
    log_determinant = 0.0
    for i in range(size):
        log_determinant += 2 * np.log(factored[i, i])
    a = _arguments(size)
    _dpotri(a.ctypes, a[1:].ctypes, factored.ctypes, a[1:].ctypes, a[3:].ctypes)
    for i in range(size):
        for j in range(i):
            factored[i, j] = factored[j, i]
    return log_determinant if a[3] == 0 else np.nan
