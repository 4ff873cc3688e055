"""The log of a day's work. Its lines go to whichever task asked for that work."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Sink = Callable[[int, str], object]  # takes a level and a line
_sink: ContextVar[Sink | None] = ContextVar("sink", default=None)


class _ToSink(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if sink := _sink.get():
            sink(record.levelno, record.getMessage())


logger = logging.getLogger(__name__)
logger.setLevel(logging.INFO)
logger.addHandler(_ToSink())
logger.propagate = False  # the task's own logger prints the line


@contextmanager
def sent_to(sink: Sink) -> Iterator[None]:
    """For this thread alone, since a Dask worker may run several days at once."""
    token = _sink.set(sink)
    try:
        yield
    finally:
        _sink.reset(token)
