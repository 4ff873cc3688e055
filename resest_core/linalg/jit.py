"""Compile inner loops with Numba, and cache them where they cannot go stale.

Numba checks only the file that holds a function, and not those of the functions that it calls.
So the cache's folder is named after the source of all kernels together.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[1]
# Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning. Only for
# `dense_kernel`: each caller's cache holds its own copy of a kernel, a process uses the one that it
# loads first, and reordered copies round differently.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
# An index that cannot be negative, which spares the compiled loop a test and lets it vectorise.
at: Any = np.uintp


def kernel(function: Function) -> Function:
    return _compile(function)


def dense_kernel(function: Function) -> Function:
    """For long sums, in kernels that every process reaches by the same calls."""
    return _compile(function, fastmath=_REORDER)


def leaf(function: Function) -> Function:
    """For kernels that allocate nothing: counting references would cost more than their sums."""
    return _compile(function, _nrt=False)


def inline(function: Function) -> Function:
    """For a few operations inside a kernel's loop, where a call would cost more than they do."""
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options.setdefault("fastmath", False)  # left unset, it would follow the first caller's
    # Numba reads the setting once, here. Other libraries' functions keep their own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = theirs


@cache
def cache_folder() -> Path:
    """The first place that is writable; failing all, a private one that goes at exit."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    key = hashlib.sha256(b"".join(s for s in sources if b"kernel\ndef " in s or b"@leaf" in s))
    for place in _places():
        folder = place / f"kernels-{key.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if place.is_relative_to(_PACKAGE):  # elsewhere, another install may need the others
            for other in set(place.glob("kernels-*")) - {folder}:
                shutil.rmtree(other, ignore_errors=True)
        return folder
    private = tempfile.mkdtemp(prefix="resest-kernels-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    if systemd := os.environ.get("CACHE_DIRECTORY"):
        yield Path(systemd.partition(":")[0])
    if own := os.environ.get("XDG_CACHE_HOME"):
        yield Path(own, "resest")
    if home := os.environ.get("HOME") or os.environ.get("USERPROFILE"):
        yield Path(home, ".cache", "resest")
