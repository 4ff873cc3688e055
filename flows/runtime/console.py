"""What the command line prints. Every line is plain text: nothing in it is read as markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from resest.tasks.outcome import Outcome

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)
show_progress = ContextVar("show_progress", default=False)
_MOST_WARNINGS = 25  # about one screen; a round choice


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields the function that advances the bar."""
    columns = TextColumn(f"{label:<9}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=err, disable=not (total and show_progress.get())) as bars:
        bar = bars.add_task(label, total=total)
        yield lambda: bars.advance(bar)


def print_table(rows: list[list[str]], numeric: bool = True) -> None:
    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="right" if index and numeric else "left")
    for row in rows[1:]:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=max(out.width, 200)).print(table)


def print_outcome(outcome: Outcome, verbose: bool = False) -> None:
    shown = outcome.warnings if verbose else outcome.warnings[-_MOST_WARNINGS:]
    if hidden := len(outcome.warnings) - len(shown):
        err.print(
            f"warning: {hidden} earlier warnings are not shown; --verbose shows all", style="yellow"
        )
    for warning in shown:
        err.print(f"warning: {warning}", style="yellow")
    if counts := outcome.counts():
        out.print(counts[0].upper() + counts[1:] + ".")
    for caption, table in outcome.tables:
        out.print(f"\n{caption}", style="bold")
        print_table(table)
    if outcome.notes:
        out.print("\n" + "\n".join(outcome.notes))
    for failure in outcome.failures:
        err.print(f"failed: {failure}", style="red")
