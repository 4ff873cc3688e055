"""The lake's `switching`: for each day, how its grid differed from the one in the settings.

A day stands alone: it holds what stood at its midnight, and what changed during it. So its digest
moves only when its own topology does, and no day holds a row from a later one.
"""

import shutil
from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from resest.tasks.days import DAY, start_of
from resest.tasks.lake.partitions import Lake, Provenance
from resest.tasks.lake.schemas import SCHEMAS, table_of
from resest_core.digests import digest
from resest_core.grid.grid import Grid
from resest_core.grid.network import Change
from resest_core.grid.switching import Switching, stated

Row = tuple[int, str, int, str, float]  # a time in seconds, and a `Change`


def store(lake: Lake, grid: Grid, switching: Switching | None) -> list[date]:
    """Make every day of readings agree with `switching`. Returns the days that changed."""
    held, changed = set(lake.days("switching")), []
    for day, rows in _by_day(grid, switching, sorted({*lake.days("readings"), *held})):
        if rows and digest(rows) != lake.digest("switching", day):
            schema = SCHEMAS["switching"]
            columns = dict(zip(schema.names, map(np.array, zip(*rows, strict=True)), strict=True))
            lake.write(
                "switching", day, table_of(schema, len(rows), columns), Provenance(digest(rows))
            )
            changed.append(day)
        elif not rows and day in held:
            shutil.rmtree(lake.path("switching", day).parent)
            changed.append(day)
    return changed


def load(lake: Lake, grid: Grid, days: Sequence[date]) -> Switching | None:
    """None if the grid was as given throughout these days."""
    timed: list[tuple[float, Change]] = []
    restoring: list[Change] = []
    for day in days:
        table = lake.read("switching", day)
        rows = [] if table is None else table.to_pylist()
        own = [(row.pop("time").timestamp(), Change(**row)) for row in rows]
        timed += [(start_of(day), change) for change in restoring] + own
        restoring = [change._replace(value=stated(grid, change)) for _, change in own]
    if not timed:
        return None
    return Switching(np.array([time for time, _ in timed]), tuple(change for _, change in timed))


def _by_day(
    grid: Grid, switching: Switching | None, days: Sequence[date]
) -> Iterator[tuple[date, list[Row]]]:
    """Times are cut to the second, as those of readings are. A row that changes nothing goes."""
    steps: dict[int, dict[tuple[str, int, str], float]] = {}
    given: dict[tuple[str, int, str], float] = {}
    if switching:
        given = {change[:3]: stated(grid, change) for change in set(switching.changes)}
        for time, change in zip(switching.seconds.tolist(), switching.changes, strict=True):
            steps.setdefault(int(time // 1), {})[change[:3]] = change.value
    pending, now = sorted(steps, reverse=True), dict(given)
    for day in days:
        midnight = start_of(day)
        while pending and pending[-1] <= midnight:
            now |= steps[pending.pop()]
        # `is not` passes over a position that the grid leaves as NaN, and that no row has set.
        differing = [k for k in sorted(now) if now[k] is not given[k] and now[k] != given[k]]
        rows = [(midnight, *key, now[key]) for key in differing]
        while pending and pending[-1] < start_of(day + DAY):
            step = steps[second := pending.pop()]
            rows += [(second, *key, step[key]) for key in sorted(step) if step[key] != now[key]]
            now |= step
        yield day, rows
