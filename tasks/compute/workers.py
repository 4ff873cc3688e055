"""Processes that do the days' mathematics. They import neither Prefect nor MLflow."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import threadpool_limits

from resest_core.errors import InputError

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_pool: ContextVar[Any] = ContextVar("pool", default=None)


def available_cores() -> int:
    from joblib import cpu_count  # it knows of container limits

    return int(cpu_count())


@contextmanager
def process_pool(workers: int) -> Iterator[None]:
    """Send `compute` to other processes. loky's, unlike the standard library's, do not run the
    caller's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        workers, initializer=_follow, initargs=(os.getpid(),), env=ONE_THREAD
    )
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(kill_workers=True)


def compute(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or the `InputError` that it raised: one day never stops the rest."""
    if (pool := _pool.get()) is not None:
        return pool.submit(_call, function, *arguments).result()
    return _call(function, *arguments)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    # One BLAS thread is faster on matrices this small, and rounds alike on every worker.
    with threadpool_limits(1):
        try:
            return function(*arguments)
        except InputError as error:
            return InputError(str(error))


def _follow(parent: int) -> None:
    """End with the parent, even if it is killed: its lock on the lake is then gone."""

    def await_orphaning() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=await_orphaning, daemon=True).start()
