"""How far a long command has come: a bar on a terminal, and a line now and then elsewhere."""

from time import monotonic
from typing import Self

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from resest.flows.runtime.console import err

_FIRST_LINE, _BETWEEN_LINES = 10.0, 30.0  # seconds; round choices


class Stages:
    def __init__(self) -> None:
        words = TextColumn("{task.description}", markup=False)
        columns = words, BarColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        self._bar = Progress(*columns, console=err, transient=True) if err.is_terminal else None
        self._task = self._bar.add_task("", total=None) if self._bar else None
        self._start = monotonic()
        self._next_line = self._start + _FIRST_LINE

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def begin(self, stage: str) -> None:
        self._show(stage, 0, None, self._start + _FIRST_LINE)

    def estimated(self, done: int, total: int) -> None:
        self._show(f"estimated {done} of {total} snapshots", done, total, self._next_line)

    def _show(self, words: str, done: int, total: int | None, due: float) -> None:
        if self._bar and self._task is not None:
            self._bar.update(self._task, description=words, completed=done, total=total)
        elif (now := monotonic()) >= due:
            err.print(f"{now - self._start:.0f} s: {words}")
            self._next_line = now + _BETWEEN_LINES
