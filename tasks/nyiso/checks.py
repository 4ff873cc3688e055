"""Split a file's rows into days, and check each: small named checks that null, drop or warn."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
from scipy.ndimage import median_filter

from resest.tasks.days import DAY, start_of
from resest.tasks.lake.partitions import Provenance
from resest.tasks.lake.schemas import SCHEMAS, table_of
from resest.tasks.nyiso.datasets import FORECAST, LOAD, PRICES, ZONES, Dataset
from resest.tasks.nyiso.parse import Records
from resest_core.array_types import Bools, Floats, Ints
from resest_core.digests import digest

QUALITY = ("ok", "empty", "zero", "negative", "spike")
# Real zones halve within minutes when a smelter drops off, and double as a storm passes.
# The bounds are round choices just outside those.
_SPIKE_BELOW, _SPIKE_ABOVE = 1 / 3, 2.5
_SPIKE_WINDOW = 13  # timestamps: half an hour on each side; a round choice
_HOURLY_SPIKE_WINDOW = 5  # the shortest whose median ignores two bad hours
_LATEST_START = 3600  # seconds into a day that still counts as complete; a round choice
_ZONE_NAMES, _QUALITY_NAMES = pa.array(ZONES), pa.array(QUALITY)


@dataclass(frozen=True, eq=False)
class CheckedDay:
    dataset: Dataset
    day: date
    table: pa.Table
    provenance: Provenance
    warnings: list[str]


def checked_days(records: Records, wanted: set[date] | None = None) -> Iterator[CheckedDay]:
    for number in np.unique(records.day).tolist():
        day = date(1970, 1, 1) + number * DAY
        if wanted is None or day in wanted:
            rows = records.day == number
            if (checked := _check(records, day, np.flatnonzero(rows))) is not None:
                yield checked


def _check(records: Records, day: date, rows: Ints) -> CheckedDay | None:
    dataset, notes = records.dataset, []
    kept = _without_repeats(records.seconds[rows], records.zone[rows])
    counts = {"duplicate": len(rows) - len(kept)}
    if counts["duplicate"]:
        notes.append(f"{counts['duplicate']} rows repeat a time and zone; the later rows stand")
    rows = rows[kept]
    if dataset is PRICES:
        ahead = _look_ahead(records.seconds[rows], start_of(day))
        if ahead.all():
            return None
        if ahead.any():
            notes.append(f"{ahead.sum()} look-ahead rows are not real-time prices; left out")
        rows = rows[~ahead]
    seconds, zone, values = records.seconds[rows], records.zone[rows], records.values[rows]

    quality = np.where(np.isfinite(values).all(axis=1), 0, QUALITY.index("empty"))
    if dataset is not PRICES:
        quality = _load_quality(values[:, 0], seconds, zone, quality)
        values[quality > 0] = np.nan
    values[~np.isfinite(values)] = np.nan
    nulls = dict(zip(QUALITY[1:], np.bincount(quality, minlength=5)[1:].tolist(), strict=True))
    if reasons := [f"{count} {reason}" for reason, count in nulls.items() if count]:
        notes.append(f"values are null: {', '.join(reasons)}")

    step = 3600 if dataset is FORECAST else 300
    grid = np.arange(start_of(day), start_of(day + DAY), step) + step * (dataset is PRICES)
    complete = bool(seconds[-1] >= grid[-1] and (seconds == seconds[-1]).sum() == len(ZONES))
    complete &= bool(seconds[0] <= grid[0] + _LATEST_START)
    counts |= nulls | {"gap": len(grid) - len(np.unique(seconds[seconds % step == 0]))}
    if not complete:
        notes.append(
            "the day is incomplete: it starts late or stops early, and will be fetched again"
        )
    elif counts["gap"]:
        notes.append(f"{counts['gap']} of {len(grid)} timestamps are missing; gaps are not filled")

    schema = SCHEMAS[dataset.table]
    columns = dict(zip(schema.names[2:], np.ascontiguousarray(values.T), strict=False))
    columns |= {"time": seconds, "zone": _ZONE_NAMES.take(zone)}
    if dataset is LOAD:
        columns["quality"] = _QUALITY_NAMES.take(quality)
    provenance = Provenance(
        digest(seconds, zone, values + 0.0, quality),  # adding zero makes -0.0 the same as 0.0
        {"last": int(seconds[-1]), "stamps": len(grid) - counts["gap"]},
        complete,
        {name: count for name, count in counts.items() if count},
    )
    warnings = [f"{records.source}, {dataset.table} of {day}: {note}" for note in notes]
    return CheckedDay(dataset, day, table_of(schema, len(rows), columns), provenance, warnings)


def _without_repeats(seconds: Ints, zone: Ints) -> Ints:
    """The last row of each time and zone, sorted by both."""
    place = seconds * len(ZONES) + zone
    order = np.argsort(place, kind="stable")
    return order[np.append(np.diff(place[order]) > 0, True)]


def _look_ahead(seconds: Ints, midnight: int) -> Bools:
    """A file fetched during its day ends in advisory prices, on the quarter hours."""
    times = np.unique(seconds)
    gaps = np.diff(times, prepend=midnight)
    advisory = (times % 900 == 0) & (gaps > 300) & (gaps <= 900)
    first = len(times) - int(np.cumprod(advisory[::-1]).sum())
    if not (gaps[first:] == 900).any():
        return np.zeros(len(seconds), dtype=bool)
    return seconds >= times[first]


def _load_quality(load: Floats, seconds: Ints, zone: Ints, quality: Ints) -> Ints:
    quality[load == 0] = QUALITY.index("zero")
    quality[(load < 0) & (quality == 0)] = QUALITY.index("negative")
    for one in range(len(ZONES)):
        rows = np.flatnonzero((zone == one) & (quality == 0))
        series = load[rows]
        if len(rows) > 2 and series.max() > _SPIKE_ABOVE * series.min():
            hourly = np.median(np.diff(seconds[rows])) >= 3600
            level = median_filter(
                series, _HOURLY_SPIKE_WINDOW if hourly else _SPIKE_WINDOW, mode="mirror"
            )
            spike = (series > _SPIKE_ABOVE * level) | (series < _SPIKE_BELOW * level)
            quality[rows[spike]] = QUALITY.index("spike")
    return quality
