"""Times into UTC, from wall clocks and from numbers, and readings onto common times."""

import re
import warnings
from datetime import datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError, InputError, InputWarning

_DAY = 86400
_STEP = 900  # every zone changes its clocks on a quarter hour
# A number is a time only from 1990 to 2100. Its unit then follows from its size.
_FIRST, _LAST = 631_152_000, 4_102_444_800
_SPREADSHEET_1970 = 25569  # days since 1899-12-30
_ROUND_STEPS = (3600, 900, 300, 60, 10, 1, 0.1, 0.01, 0.001)  # seconds
_LONGEST_SCAN = 30  # seconds that a poll of all meters may take; a round choice
_NUMBER = re.compile(r"\d{1,19}(?:[.,]\d*)?(?:[eE]\+?\d\d?)?", re.ASCII)
_ZONE_NAME = re.compile(
    r"\b(Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
)
_OFFSET = re.compile(
    r"(?i)\b(?:utc|gmt)(?: ?([+-]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?)?(?! ?[-+.:]|\w)"
)
_SHORT_ZONE = re.compile(r"(?i:utc|gmt).*|\w+ \w+ Time\b|\b([A-Z]{1,3}T|MES?Z)\b|(?i:local)")
_TIME_OF_DAY = re.compile(r"(?i)(?:(?:1899-12-3[01]|1900-01-01)[ t])?(\d{1,2}:\d\d.*)")
_MOST_CELLS = 1 << 27  # times by tags: 1 GB of numbers, as the limit on a file
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[ T_]?(\d\d)(\d\d)(\d\d)?(Z?)|( \d\d?:.*))?", re.ASCII
)


class UnreadableTime(ValueError):
    """What is wrong with the time at `place`, for a caller who knows its row."""

    def __init__(self, place: int, problem: str) -> None:
        super().__init__(problem)
        self.place = place


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"unknown time zone {name!r}: give a name such as America/New_York or UTC"
        ) from None


def candidates(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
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


def _offsets(wall: float, zone: tzinfo) -> list[float]:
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


def wall_to_utc(
    wall: Floats, source: str, zone: str | tzinfo | None, series: Ints | None = None
) -> Floats:
    """Seconds on the clock of `zone` into UTC. With no zone given, UTC is assumed and said.

    Where rows belong to several `series`, each passes through the repeated hour by itself.
    """
    if not zone:
        message = f"{source}: times have no offset and are taken as UTC; set the timezone if not"
        warnings.warn(message, InputWarning, stacklevel=2)
        return wall
    first, second = candidates(wall, zone_named(zone) if isinstance(zone, str) else zone)
    if series is None or (first == second).all():
        utc = by_row_order(first, second)
    else:
        utc, order = np.empty_like(first), np.argsort(series, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
            utc[rows] = by_row_order(first[rows], second[rows])
    if np.isnan(utc).any():
        raise BadFileError(
            f"{source}: the time {pd.Timestamp(wall[np.isnan(utc)][0], unit='s')} is skipped or "
            f"ambiguous in {zone}, where the clocks change then; write times with their offset"
        )
    return utc


def utc_index(seconds: Floats | Ints) -> pd.DatetimeIndex:
    microseconds = np.round(seconds * 1e6).astype(np.int64)
    return pd.DatetimeIndex(microseconds.view("M8[us]"), name="time", tz="UTC").as_unit("ns")


def stated_zone(note: str, timezone: str | None, source: str) -> str | tzinfo | None:
    """The zone that a table's own `note` on its times names, or else `timezone`."""
    if name := _ZONE_NAME.search(note):
        return zone_named(name[0]).key
    utc = _OFFSET.search(note.replace("−", "-").replace("–", "-"))
    # Windows names a zone with summer time by its winter offset: (UTC-05:00) Eastern Time.
    if utc and not re.search(r"\) [A-Z][a-z]|Standard Time", note):
        offset = timedelta(hours=int(utc[2] or 0), minutes=int(utc[3] or 0))
        return fixed_zone(-offset if utc[1] == "-" else offset)
    short = _SHORT_ZONE.search(note)
    if short and not timezone:
        raise BadFileError(
            f"{source}: the times are said to be {short[0]!r}, which names no single zone; set "
            "the timezone, such as America/New_York, or Etc/GMT+5 for UTC-5 all year"
        )
    if short and short[0].lower() != "local":
        message = f"{source}: the times are said to be {short[0]!r}, and are taken as {timezone}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return timezone


def spelt_out(text: str) -> str:
    """20180201 and 201802011305 with their punctuation. Any other text stays as it is."""
    if not (text[:8].isdigit() and (found := _COMPACT.fullmatch(text))):
        return text
    time = f" {found[4]}:{found[5]}:{found[6] or '00'}{found[7]}" if found[4] else found[8] or ""
    return f"{found[1]}-{found[2]}-{found[3]}{time}"


def _of_fraction(text: str) -> str:
    """A spreadsheet's time of day, 0.5, as 12:00:00. Any other text stays as it is."""
    if not re.fullmatch(r"0([.,]\d*)?", text, re.ASCII):
        return text
    minutes, second = divmod(round(float(text.replace(",", ".")) * _DAY), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(_of_fraction(text)))


def joined(date: str, time: str) -> str:
    """A date and a time of day as one. A spreadsheet gives a date 00:00, and a time a date."""
    date = re.sub(r"(?i)[ t](00?:00(:00(\.0+)?)?|12:00(:00)? ?am)$", "", date)
    if re.fullmatch(r"\d{5}(\.0)?", date):
        date = str(np.datetime64("1899-12-30") + int(date[:5]))
    if of_day := _TIME_OF_DAY.fullmatch(time := _of_fraction(time)):
        time = of_day[1]
    return f"{spelt_out(date)} {time or '?'}"


def from_numbers(texts: list[str], source: str) -> tuple[Floats, Floats] | None:
    """Clock readings and offsets, for Unix times or a spreadsheet's days; None for other text."""
    if not all(map(_NUMBER.fullmatch, texts)):
        return None
    numbers, fix = np.array([float(t.replace(",", ".")) for t in texts]), "write whole dates"
    for place, text in enumerate(texts):
        if re.fullmatch(r"\d[.,]\d{1,5}E\+\d\d", text):
            raise UnreadableTime(
                place, "has lost its last digits in a spreadsheet; export it again"
            )
    scalings = [numbers / 10.0**power for power in (0, 3, 6, 9)]
    scalings.append((numbers - _SPREADSHEET_1970) * _DAY)
    inside = np.array([(seconds >= _FIRST) & (seconds < _LAST) for seconds in scalings])
    best = int(inside.sum(axis=1).argmax())
    if not inside[best].all():
        raise UnreadableTime(
            int(inside[best].argmin()),
            "cannot be read: as a Unix time or a spreadsheet's day number, in the unit of the "
            f"other times, it is not between 1990 and 2100; {fix}",
        )
    seconds = scalings[best]
    if best == 0 and numbers.min() > 1.99e9:
        for form in ("%Y%m%d%H", "%y%m%d%H%M"):
            if pd.to_datetime(texts, format=form, errors="coerce").notna().all():
                raise UnreadableTime(0, f"may be a Unix time or a date without its marks; {fix}")
    if best < 4:
        return seconds, np.zeros(len(texts))
    if len(texts) > 1 and not (numbers % 1).any() and np.median(np.diff(np.sort(numbers))) > 7:
        raise UnreadableTime(0, f"may be a spreadsheet's day number or a count of seconds; {fix}")
    # A spreadsheet saves the digits that it shows: 45360.04167 stands for 01:00, to within 0.4 s.
    decimals = next((d for d in range(2, 9) if (numbers.round(d) == numbers).all()), 9)
    slack = 0.501 * _DAY / 10**decimals
    rounded = (np.round(seconds / step) * step for step in _ROUND_STEPS)
    seconds = next((r for r in rounded if np.abs(r - seconds).max() <= slack), seconds.round(3))
    first = pd.Timestamp(seconds.min(), unit="s").round("ms")
    message = f"{source}: times are read as a spreadsheet's day numbers, the first as {first}"
    warnings.warn(message, InputWarning, stacklevel=2)
    return seconds, np.full(len(texts), np.nan)


def _in_scans(seconds: Floats, tags: Ints, source: str) -> Floats:
    """Give one time to the readings of one poll, if all fall into short polls of distinct tags."""
    times, which = np.unique(seconds, return_inverse=True)
    order = np.lexsort((seconds, tags))
    steps = np.diff(seconds[order])[np.diff(tags[order]) == 0]
    period = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    longest = min(period / 4, _LONGEST_SCAN)
    opens = np.diff(times, prepend=-np.inf) > longest
    start, end = times[opens], times[np.append(opens[1:], True)]
    scan = (np.cumsum(opens) - 1)[which]
    twice = (np.diff(scan[order]) == 0)[np.diff(tags[order]) == 0] & (steps > 0)
    if opens.all() or twice.any() or (end - start).max() > longest:
        return seconds
    rounded = (np.round(start / step) * step for step in _ROUND_STEPS if step <= 2 * period)
    start = next((r for r in rounded if np.maximum(end - r, r - start).max() <= longest), start)
    if (np.diff(start) <= 0).any():
        start = times[opens]
    moved = np.abs(start[scan] - seconds).max()
    message = (
        f"readings of one poll are taken as one snapshot, which moves them by up to {moved:.3g}"
    )
    warnings.warn(f"{source}: {message} s", InputWarning, stacklevel=2)
    return start[scan]


def in_snapshots(
    source: str, tags: list[str], which: Ints, seconds: Floats, values: Floats
) -> pd.DataFrame:
    """A column for each tag, from readings that each have a time and, in `which`, a tag."""
    times, row = np.unique(_in_scans(seconds, which, source), return_inverse=True)
    readings = pd.Series(values, row * len(tags) + which)
    replaced = readings.index.duplicated(keep="last")
    last = readings[~replaced]
    apart = "the tags have times of their own"
    fix = "export values sampled at common times"
    if len(times) * len(tags) > _MOST_CELLS:
        size = f"{len(times)} snapshots of {len(tags)} tags is too large a table"
        raise BadFileError(f"{source}: {size}; split the file or, if {apart}, {fix}")
    if len(tags) > 1 and len(last) <= len(times) * len(tags) / 2:
        share = f"a snapshot holds {len(last) / len(times):.1f} of {len(tags)} on average"
        warnings.warn(f"{source}: {apart}, so {share}; {fix}", InputWarning, stacklevel=2)
    table = np.full(len(times) * len(tags), np.nan)
    table[last.index] = last
    if replaced.any():
        first = int(replaced.argmax())
        said = (
            f"{source}: {replaced.sum()} rows repeat a tag and a time, the first "
            f"{tags[which[first]]} at {utc_index(seconds[[first]])[0]}"
        )
        if (np.abs(values - table[readings.index]) > 0).sum() > len(last) / 2:
            raise BadFileError(f"{said}, with other values; give each meter a tag, and whole times")
        warnings.warn(f"{said}; the later rows stand", InputWarning, stacklevel=2)
    return pd.DataFrame(table.reshape(len(times), -1), utc_index(times), tags)
