"""New York calendar days, which are the pipeline's unit of work."""

from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

NEW_YORK = ZoneInfo("America/New_York")
DAY = timedelta(days=1)


def start_of(day: date) -> int:
    """The day's midnight, in seconds since 1970."""
    return int(datetime.combine(day, time(), NEW_YORK).timestamp())


def intervals_in(day: date) -> int:
    """288, or 276 and 300 when the clocks change."""
    return (start_of(day + DAY) - start_of(day)) // 300


def today() -> date:
    return datetime.now(NEW_YORK).date()


def days_from(first: date, last: date) -> list[date]:
    return [first + offset * DAY for offset in range((last - first).days + 1)]


def runs_of(days: Iterable[date]) -> list[tuple[date, date]]:
    """The first and last day of each unbroken run."""
    runs: list[tuple[date, date]] = []
    for day in sorted(set(days)):
        if runs and runs[-1][1] + DAY == day:
            runs[-1] = (runs[-1][0], day)
        else:
            runs.append((day, day))
    return runs


def format_days(days: Iterable[date]) -> str:
    return ", ".join(f"{a}" if a == b else f"{a} to {b}" for a, b in runs_of(days))
