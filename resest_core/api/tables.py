"""Check a user's tables of readings and auxiliary data, and line them up in time."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from resest_core.api import layouts, units
from resest_core.api.clock import is_time_of_day, utc_index, wall_to_utc
from resest_core.api.quality import BLANKS, STATUS_WORD
from resest_core.api.stream.rows import TimedRows
from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError, InputError, listing
from resest_core.measurement.model import MeasurementModel


def timed(table: pd.DataFrame, source: str, timezone: str | None = None) -> pd.DataFrame:
    """Numeric columns under a rising, unique UTC index, from any form that `layouts` reads."""
    return timed_rows(table, source, timezone).whole()


def timed_rows(table: pd.DataFrame, source: str, timezone: str | None = None) -> TimedRows:
    """The same, with no copy of a table that has only times and numbers."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{source}: give a pandas DataFrame, not {type(table).__name__}")
    stated = table.attrs.get(units.STATED, {})  # of a table that has been here before
    table = table.set_axis([str(name).strip() for name in table], axis=1, copy=False)
    table.attrs = {}  # pandas copies them at every step
    if len(twice := table.columns[table.columns.duplicated()]):
        raise BadFileError(f"{source}: column {listing(twice)} appears twice; keep one")
    if not len(table):
        raise BadFileError(f"{source}: no rows; add one for each time")
    if plain := plain_layout(table):
        given, places = plain
        if (times := plain_times(given, source, timezone)) is not None:

            def fetch(rows: Ints) -> Floats:
                return table.take(rows).take(places, axis=1).to_numpy(float, na_value=np.nan)

            return TimedRows(source, times, list(table.columns[places]), stated, fetch).in_order()
    name = next((name for name in table if name.lower() == "time"), None)
    read = layouts.read(_cells(table, table.set_index(name) if name else table, source), timezone)
    found = TimedRows.of(read, source)
    return replace(found, stated=stated | found.stated).in_order()


def plain_layout(table: pd.DataFrame) -> tuple[pd.Index, Ints] | None:
    """The times as given and the places of the other columns, if those are numbers by meter."""
    header = [str(name).strip() for name in table]
    time = next((place for place, name in enumerate(header) if name.lower() == "time"), None)
    places = np.delete(np.arange(len(header)), [] if time is None else [time])
    times = table.index if time is None else pd.Index(table.iloc[:, time])
    if not all(map(pd.api.types.is_numeric_dtype, set(table.dtypes.to_numpy()[places]))):
        return None
    above = [str(name) for name in table.index.names if name is not None]
    if isinstance(times, pd.DatetimeIndex):
        plain = not times.hasnans and not layouts.may_be_long([*above, *header])
    else:
        plain = time is not None and not above and layouts.lone_time(header) == time
    return (times, places) if plain else None


def plain_times(given: pd.Index, source: str, timezone: str | None) -> pd.DatetimeIndex | None:
    """None if some are not times. `layouts.read` then says why, or leaves their rows out."""
    if isinstance(given, pd.DatetimeIndex):
        return in_utc(given, source, timezone)
    try:
        cells = _FrameCells(source, ["time"], [pd.Series(given)], np.arange(len(given)))
        return layouts.times_of(cells, timezone)
    except BadFileError:
        return None


def meter_columns(table: pd.DataFrame, model: MeasurementModel, source: str) -> Floats:
    """(times, meters) from what `timed` returns, in the meter list's order and units."""
    return TimedRows.of(table, source).on_meters(model).take()


def in_utc(index: pd.Index, source: str, timezone: str | None) -> pd.DatetimeIndex:
    if not isinstance(index, pd.DatetimeIndex):
        index = _parsed(index, source)
    if index.isna().any():
        raise BadFileError(f"{source}: row {index.isna().argmax()} has no time; fix or remove it")
    seconds = index.as_unit("us").asi8 / 1e6
    return utc_index(seconds if index.tz else wall_to_utc(seconds, source, timezone))


def _parsed(index: pd.Index, source: str) -> pd.DatetimeIndex:
    texts = index.astype(str).str.strip()
    with_offset = texts.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")
    if with_offset.any() and not with_offset.all():
        raise BadFileError(f"{source}: the time {texts[~with_offset][0]!r} has no offset; add it")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of mixed offsets
        parsed = pd.to_datetime(
            texts, format="ISO8601", utc=bool(with_offset.any()), errors="coerce"
        )
    numeric = pd.api.types.is_numeric_dtype(index)
    if parsed.isna().any() or numeric or not isinstance(parsed, pd.DatetimeIndex):
        raise BadFileError(
            f"{source}: the time {texts[parsed.isna().argmax()]!r} cannot be read; give "
            "timestamps, or text such as 2018-02-01 13:05:00"
        )
    return parsed


@dataclass(frozen=True, eq=False)
class _FrameCells:
    """A DataFrame's columns as `layouts.Cells`."""

    source: str
    header: list[str]
    columns: list[pd.Series]
    rows: Ints  # each row's place in the table as it was given

    def __len__(self) -> int:
        return len(self.rows)

    def row(self, row: int) -> list[str]:
        cells = (column.iloc[row] for column in self.columns)
        return ["" if pd.isna(cell) is True else str(cell).strip() for cell in cells]

    def take(self, rows: Ints) -> Self:
        return replace(self, columns=[c.iloc[rows] for c in self.columns], rows=self.rows[rows])

    def error(self, row: int, problem: str) -> BadFileError:
        return BadFileError(f"{self.source}, row {self.rows[row]}: {problem}")

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        series = self.columns[column]
        if series.dtype == object:  # its cells need not be hashable
            series = series.map(str, na_action="ignore")
        which, cells = pd.factorize(series, use_na_sentinel=False)
        return cells.astype(str).str.strip().where(~cells.isna(), "").tolist(), which

    def has_digit(self, column: int) -> bool:
        numeric = pd.api.types.is_numeric_dtype(self.columns[column])
        return numeric or any(re.search(r"\d", text) for text in self.distinct(column)[0])

    def numbers(self, columns: Sequence[int], words: Counter[str] | None = None) -> Floats:
        values = np.empty((len(self), len(columns)))
        for place, number in enumerate(columns):
            column = self.columns[number]
            if not pd.api.types.is_numeric_dtype(column):
                cells = column.astype(object)
                column = pd.to_numeric(cells, errors="coerce")
                for row in np.flatnonzero(column.isna() & cells.notna()).tolist():
                    if (text := str(cells.iloc[row]).strip()).lower() in BLANKS:
                        continue
                    if words is None or not re.search(STATUS_WORD, text.lower()):
                        said = f"{cells.iloc[row]!r} in column {self.header[number]!r}"
                        raise self.error(row, f"{said} is not a number; fix or empty the cell")
                    words[repr(text)] += 1
            values[:, place] = column.to_numpy(float, na_value=np.nan)
        return values

    def wall_times(self, texts: list[str], which: Ints, note: str) -> tuple[Floats, Floats]:
        times = _parsed(pd.Index(texts), self.source)
        wall = times.as_unit("us").asi8[which] / 1e6
        return wall, np.full(len(wall), 0.0 if times.tz else np.nan)


def _cells(table: pd.DataFrame, timed: pd.DataFrame, source: str) -> _FrameCells:
    """`timed` is `table` under its `time` column. An index is used for what the columns lack."""
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    index = [(str(level.name or ""), level) for level in levels]
    found, header = list(timed.items()), list(timed.columns)
    if timed is not table or isinstance(table.index, pd.DatetimeIndex):
        of_day = any(is_time_of_day(str(time)) for time in timed.index[:50])
        found = [("time", timed.index), *found] + [
            (name, level)
            for name, level in index
            if (of_day and layouts.key(name) in layouts.DATES)
            or (layouts.may_be_long([name, *header]) and not layouts.may_be_long(header))
        ]
    elif any(table.index.names) or not (
        any(map(layouts.time_name, header))
        or (pd.api.types.is_integer_dtype(table.index) and table.index.min() < 1e8)  # row numbers
    ):
        found = index + found
    columns = [pd.Series(column).reset_index(drop=True) for _, column in found]
    return _FrameCells(source, [name for name, _ in found], columns, np.arange(len(table)))
