"""One NYISO file into rows with a UTC time and a zone, whichever dataset its header shows."""

from dataclasses import dataclass, field

import numpy as np

from resest.tasks.days import NEW_YORK
from resest.tasks.nyiso.datasets import FORECAST, LOAD, PRICES, ZONES, Dataset
from resest.tasks.readers.spreadsheet import Sheet, read_sheet
from resest.tasks.readers.timestamps import parse_times
from resest_core.api import clock
from resest_core.api.layouts import key
from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError, listing

_ZONE_INDEX = {key(zone): index for index, zone in enumerate(ZONES)}
_NEIGHBOURS = {"hq", "npx", "oh", "pjm"}
_PRICE_COLUMNS = ("lbmp", "marginalcostlosses", "marginalcostcongestion")


@dataclass(eq=False)
class Records:
    """Rows in the file's order. `day` counts days since 1970; `zone` indexes `ZONES`."""

    dataset: Dataset
    source: str
    seconds: Ints
    day: Ints
    zone: Ints
    values: Floats  # (rows, columns)
    warnings: list[str] = field(default_factory=list)


def parse(data: bytes, source: str) -> Records:
    sheet = read_sheet(
        data,
        source,
        lambda keys: "timestamp" in keys,
        "NYISO's load, real-time price or load forecast columns, beginning with 'Time Stamp'",
    )
    keys = [key(name) for name in sheet.header]
    if any(name.startswith("lbmp") for name in keys):
        return _long(sheet, PRICES, [_column(sheet, name, prefix=True) for name in _PRICE_COLUMNS])
    if "load" in keys:
        return _long(sheet, LOAD, [_column(sheet, "load")])
    if _ZONE_INDEX.keys() & set(keys):
        return _forecast(sheet)
    raise BadFileError(
        f"{source}: the columns {listing(sheet.header)} are not those of NYISO's 5-minute load "
        "(pal), 5-minute prices (realtime_zone) or load forecast (isolf); give one of these"
    )


def _column(sheet: Sheet, name: str, prefix: bool = False) -> int:
    keys = [key(cell) for cell in sheet.header]
    if prefix:  # the unit is spelled in several ways, and is sometimes cut short
        keys = [cell.partition("mw")[0] for cell in keys]
    if keys.count(name) != 1:
        raise BadFileError(
            f"{sheet.source}: the header has {keys.count(name)} columns for {name!r} among "
            f"{listing(sheet.header, 15)}; it needs exactly one"
        )
    return keys.index(name)


def _long(sheet: Sheet, dataset: Dataset, columns: list[int]) -> Records:
    """Load and prices have one row for each time and zone."""
    names, which = sheet.distinct(_column(sheet, "name"))
    keys = [key(name) for name in names]
    if "nyclongil" in keys:
        raise BadFileError(
            f"{sheet.source}: New York City and Long Island are one zone here (N.Y.C._LONGIL); "
            "the 11 zones begin on 2005-01-31, so use files from that day on"
        )
    if absent := [zone for zone in ZONES if key(zone) not in keys]:
        raise BadFileError(
            f"{sheet.source}: no rows for zone {listing(absent, 11)}; give NYISO's whole zonal file"
        )
    zone = np.array([_ZONE_INDEX.get(name, -1) for name in keys])[which]
    wall, seconds, warnings = _times(sheet, zone)
    if dataset is PRICES and not (wall % 3600).any() and wall.max() > wall.min():
        raise BadFileError(
            f"{sheet.source}: hourly prices, such as the day-ahead market's; these are not the "
            "5-minute prices, which are in NYISO's realtime_zone files"
        )
    if strangers := [n for n in names if key(n) not in _ZONE_INDEX and key(n) not in _NEIGHBOURS]:
        unknown = listing(map(repr, strangers))
        warnings.append(f"{sheet.source}: rows for {unknown} were left out: not a zone")
    # A price's timestamp ends its interval, so midnight's row closes the day before.
    day = (wall - (dataset is PRICES)) // 86400
    keep, values = (zone >= 0) & ~np.isnan(seconds), sheet.numbers(columns)
    times, days = seconds[keep].astype(np.int64), day[keep].astype(np.int64)
    return Records(dataset, sheet.source, times, days, zone[keep], values[keep], warnings)


def _forecast(sheet: Sheet) -> Records:
    """Of the six days in each issue only the first is kept: the latest word before that day."""
    values = sheet.numbers([_column(sheet, name) for name in _ZONE_INDEX])
    wall, seconds, warnings = _times(sheet, np.zeros(len(values), dtype=np.int64))
    day = (wall // 86400).astype(np.int64)
    keep = ~np.isnan(seconds)
    starts = np.flatnonzero(np.diff(day) < -1) + 1
    for issue in np.split(np.arange(len(day)), starts):
        days = day[issue]
        if days.max() - days.min() < 7:  # else it is no single issue, but a series of first days
            keep[issue] &= days == days.min()
            if 0 < days.max() - days.min() != 5:
                warnings.append(
                    f"{sheet.source}, from line {sheet.lines[issue[0]]}: not the six days of one "
                    "forecast; only its first day was stored"
                )
    n_zones = len(ZONES)
    return Records(
        FORECAST,
        sheet.source,
        np.repeat(seconds[keep].astype(np.int64), n_zones),
        np.repeat(day[keep], n_zones),
        np.tile(np.arange(n_zones), keep.sum()),
        values[keep].reshape(-1, 1),
        warnings,
    )


def _times(sheet: Sheet, series: Ints) -> tuple[Floats, Floats, list[str]]:
    """New York wall-clock times and UTC times; the latter NaN where the hour cannot be told."""
    timestamps = parse_times(sheet, _column(sheet, "timestamp"), american=True)
    wall = timestamps.wall.round()
    first, second = clock.candidates(wall, NEW_YORK)
    given = wall - timestamps.offset
    if (foreign := ~np.isnan(given) & (given != first) & (given != second)).any():
        raise sheet.error(int(foreign.argmax()), "the offset is not New York's; use local times")
    seconds, warnings = np.where(first == second, first, given), []
    repeated = (first < second) & np.isnan(seconds)
    if repeated.any():
        winter = _marked_est(sheet)
        if winter[repeated].any():
            seconds[repeated] = np.where(winter, second, first)[repeated]
        else:
            for one in np.unique(series[series >= 0]):
                rows = series == one
                seconds[rows] = clock.by_row_order(first[rows], second[rows])
    for lost, reason in (
        (first < second, "in the ambiguous hour of the autumn clock change"),
        (first > second, "in the hour that the spring clock change skips"),
    ):
        if len(rows := np.flatnonzero(lost & np.isnan(seconds) & (series >= 0))):
            where = f"{sheet.source}, from line {sheet.lines[rows[0]]}"
            warnings.append(f"{where}: {len(rows)} rows {reason} were left out")
    return wall, seconds, warnings


def _marked_est(sheet: Sheet) -> np.ndarray:
    if "timezone" not in map(key, sheet.header):
        return np.zeros(len(sheet.lines), dtype=bool)
    marks, which = sheet.distinct(_column(sheet, "timezone"))
    return np.array([key(mark) == "est" for mark in marks])[which]
