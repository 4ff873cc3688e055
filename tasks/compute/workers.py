"""Processes that do the days' mathematics. They import neither Prefect nor MLflow."""

import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from resest.tasks.compute import log
from resest_core.errors import BadFileError, InputError, ModelMismatchError, UnobservableError

Result = TypeVar("Result")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class _Reply:
    """What a worker process sends back. Its log comes too when the work failed."""

    value: Any = None
    error: Exception | None = None
    lines: list[tuple[int, str]] = field(default_factory=list)


class _Pool:
    """loky's processes, unlike the standard library's, do not run the caller's script again."""

    def __init__(self, size: int) -> None:
        self._size, self._lock, self._closed = size, threading.Lock(), False
        self._executor = self._start()

    def _start(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._size, initializer=_follow, initargs=(os.getpid(),), env=ONE_THREAD
        )

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Reply:
        executor = self._executor
        try:
            return executor.submit(_answer, function, arguments).result()
        except BrokenExecutor:  # one lost process ends them all, so a retry needs new ones
            with self._lock:
                if self._executor is executor and not self._closed:
                    self._executor = self._start()
            raise

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._executor.shutdown(kill_workers=True)


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


def available_cores() -> int:
    from joblib import cpu_count  # it knows of container limits

    return int(cpu_count())


@contextmanager
def process_pool(size: int) -> Iterator[None]:
    """Send `call` to other processes."""
    pool = _Pool(size)
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.close()


def call(function: Callable[..., Result], arguments: tuple[Any, ...], sink: log.Sink) -> Result:
    """In the pool if there is one, and then `sink` gets the log when the function has ended."""
    if (pool := _pool.get()) is None:
        return _call_here(function, arguments, sink)
    reply = pool.run(function, arguments)
    for level, line in reply.lines:
        sink(level, line)
    if reply.error is not None:
        raise reply.error
    return reply.value


def _call_here(
    function: Callable[..., Result], arguments: tuple[Any, ...], sink: log.Sink
) -> Result:
    # One BLAS thread is faster on matrices this small, and rounds alike on every worker.
    with threadpool_limits(1), log.sent_to(sink):
        try:
            return function(*arguments)
        except InputError as error:  # other subclasses may not survive the way between processes
            if type(error) in (BadFileError, ModelMismatchError, UnobservableError):
                raise
            raise InputError(str(error)) from None


def _answer(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Reply:
    reply = _Reply()
    try:
        reply.value = _call_here(
            function, arguments, lambda level, line: reply.lines.append((level, line))
        )
    except Exception as error:
        error.add_note(f"In the worker process:\n{traceback.format_exc()}")
        reply.error = error
    return reply


def _follow(parent: int) -> None:
    """End with the parent, even if it is killed: its lock on the lake is then gone."""

    def await_orphaning() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=await_orphaning, daemon=True).start()
