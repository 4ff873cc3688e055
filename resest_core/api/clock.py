"""Wall-clock times into UTC, across clock changes."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from resest_core.array_types import Floats
from resest_core.errors import InputError

_DAY = 86400
_STEP = 900  # every zone changes its clocks on a quarter hour


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"unknown time zone {name!r}: give a name such as America/New_York or UTC"
        ) from None


def candidates(wall: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """Each wall-clock time in UTC, as its first and as its second occurrence.

    Both are equal on an ordinary day. In the repeated hour the first is the smaller, and in the
    skipped hour it is the larger.
    """
    if len(wall) and wall.max() - wall.min() < 7 * _DAY:  # no zone changes twice in a week
        before, after = _offsets(wall.min() - _DAY, zone), _offsets(wall.max() + _DAY, zone)
        if len({*before, *after}) == 1:
            return wall - before[0], wall - before[0]
    steps, which = np.unique(wall // _STEP, return_inverse=True)
    offsets = np.array([_offsets(step * _STEP, zone) for step in steps.tolist()])
    return wall - offsets[which, 0], wall - offsets[which, 1]


def _offsets(wall: float, zone: ZoneInfo) -> list[float]:
    time = datetime(1970, 1, 1) + timedelta(seconds=wall)
    offsets = [zone.utcoffset(time.replace(fold=fold)) for fold in (0, 1)]
    return [(offset or timedelta()).total_seconds() for offset in offsets]


def by_row_order(first: Floats, second: Floats) -> Floats:
    """Resolve one series' repeated hours by where its clock steps back; NaN where it does not.

    The rows of the repeated hour must form exactly two rising runs, or be a single run at the
    very start or end of the series, which only one of the two hours adjoins.
    """
    if (np.diff(first) < 0).sum() > (np.diff(first) > 0).sum():  # the newest comes first
        return by_row_order(first[::-1], second[::-1])[::-1]
    utc = np.where(first == second, first, np.nan)
    repeated = np.flatnonzero(first < second)
    nights = np.cumsum(np.abs(np.diff(first[repeated], prepend=first[repeated][:1])) > _DAY)
    for night in np.unique(nights):
        rows = repeated[nights == night]
        steps = np.diff(first[rows])
        back = np.flatnonzero(steps < 0) if (steps < 0).any() else np.flatnonzero(steps == 0)
        if len(back) == 1:
            utc[rows] = np.where(np.arange(len(rows)) <= back[0], first[rows], second[rows])
        elif not len(back) and (rows[0] == 0) != (rows[-1] == len(utc) - 1):
            utc[rows] = (second if rows[0] == 0 else first)[rows]
    return utc
