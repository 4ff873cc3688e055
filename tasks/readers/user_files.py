"""A user's own files: meters, switching and timed tables in, as CSV or Parquet; results out."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from resest.tasks.lake.partitions import replace_file
from resest.tasks.readers.spreadsheet import MAX_USER_FILE, Sheet, key, read_file, read_sheet
from resest.tasks.readers.timestamps import parse_times
from resest_core.api import switching, tables
from resest_core.errors import BadFileError, InputWarning
from resest_core.grid.grid import Grid
from resest_core.grid.switching import Switching
from resest_core.measurement.meters import COLUMNS, Meters, parse_meters

_TIME_NAMES = ("time", "timestamp", "datetime")
_FORMULA = r"^[=+\-@\t\r]"


def read_meters(path: Path, grid: Grid) -> Meters:
    data = read_file(path, MAX_USER_FILE)
    if _is_parquet(data):
        return parse_meters(_parquet(data, path), grid, str(path))
    sheet, places = _named_columns(data, path, COLUMNS, {"trusted": "trusted"})
    columns = {
        name: sheet.numbers([index])[:, 0]
        if name in ("std_dev", "element")
        else sheet.columns[index].to_pylist()
        for name, index in places.items()
    }
    return parse_meters(pd.DataFrame(columns, pd.Index(sheet.lines, name="line")), grid, str(path))


def read_switching(path: Path, grid: Grid, timezone: str | None) -> Switching | None:
    """None for a file with a header alone, in which nothing has been switched yet."""
    data = read_file(path, MAX_USER_FILE)
    if _is_parquet(data):
        return switching.parse_switching(_parquet(data, path), grid, str(path), timezone)
    also = dict.fromkeys(_TIME_NAMES, "time")
    sheet, places = _named_columns(data, path, switching.COLUMNS, also, may_be_empty=True)
    table = pd.DataFrame(
        {name: sheet.columns[index].to_pylist() for name, index in places.items()},
        pd.Index(sheet.lines, name="line"),
    )
    if len(table) and len(places) == len(switching.COLUMNS):
        # A value is a word or a number, and numbers follow the file's decimal mark.
        columns, value = list(sheet.columns), places["value"]
        columns[value] = pc.if_else(
            pc.match_substring_regex(columns[value], r"\d"), columns[value], ""
        )
        elements, numbers = replace(sheet, columns=columns).numbers([places["element"], value]).T
        table["element"], table["value"] = elements, table.value.where(np.isnan(numbers), numbers)
        table["time"] = _times(sheet, places["time"], timezone)
    return switching.parse_switching(table, grid, str(path), timezone)


def _named_columns(
    data: bytes, path: Path, wanted: Sequence[str], also: dict[str, str], may_be_empty: bool = False
) -> tuple[Sheet, dict[str, int]]:
    """The sheet, and the place of each column that is `wanted`, or that `also` has by its `key`."""
    names = {key(name): name for name in wanted} | also
    sheet = read_sheet(
        data,
        str(path),
        lambda keys: len(names.keys() & set(keys)) > 1,
        f"the columns {', '.join(wanted)}",
        may_be_empty,
    )
    _warn_of_guess(sheet)
    places: dict[str, int] = {}
    for index, cell in enumerate(sheet.header):
        if (name := names.get(key(cell))) in places:
            raise BadFileError(f"{path}: column {name} appears twice; keep one")
        if name:
            places[name] = index
    return sheet, places


def read_timed(path: Path, timezone: str | None) -> pd.DataFrame:
    """Readings or auxiliary data, as `tables.timed` returns them."""
    data = read_file(path, MAX_USER_FILE)
    if _is_parquet(data):
        return tables.timed(_parquet(data, path), str(path), timezone)
    sheet = read_sheet(
        data,
        str(path),
        lambda keys: bool(set(keys) & set(_TIME_NAMES)),
        "a column named time, then one column for each meter or quantity",
    )
    _warn_of_guess(sheet)
    keys = [key(name) for name in sheet.header]
    when = next(keys.index(name) for name in _TIME_NAMES if name in keys)
    named = [index for index, name in enumerate(sheet.header) if name and index != when]
    if unnamed := [
        i + 1 for i, name in enumerate(sheet.header) if not name and any(sheet.distinct(i)[0])
    ]:
        warnings.warn(
            f"{path}: column {unnamed[0]} has no name; not used", InputWarning, stacklevel=2
        )
    wordy = [index for index in named if not re.search(r"\d", sheet.columns[index][0].as_py())]
    cells = pd.DataFrame({index: pd.Series(sheet.distinct(index)[0]) for index in wordy})
    kept = tables.without_text(cells.rename(columns=sheet.header.__getitem__), str(path))
    named = [index for index in named if index not in wordy or sheet.header[index] in kept]
    times = _times(sheet, when, timezone)
    table = pd.DataFrame(sheet.numbers(named), times, [sheet.header[index] for index in named])
    return tables.timed(table, str(path))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = {}
    for name, series in table.items():
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            codes, times = series.factorize()
            column = pa.array([time.isoformat() for time in times], pa.string()).take(codes)
        elif series.dtype == object:
            codes, texts = series.factorize()
            column = pc.replace_substring_regex(pa.array(texts, pa.string()), _FORMULA, r"'\0")
            column = column.take(pa.array(codes, mask=codes < 0))
        elif series.dtype == bool:
            column = pa.array(["False", "True"]).take(series.to_numpy(np.int8))
        else:
            column = pa.array(series, from_pandas=True)
        columns[name] = column
    sink = pa.BufferOutputStream()
    sink.write((",".join(columns) + "\n").encode())
    try:
        arrow_csv.write_csv(
            pa.table(columns),
            sink,
            arrow_csv.WriteOptions(include_header=False, quoting_style="none"),
        )
    except pa.ArrowInvalid:  # some text holds a comma, a quote or a line end
        sink = pa.BufferOutputStream()
        arrow_csv.write_csv(pa.table(columns), sink)
    replace_file(path, sink.getvalue())


def _warn_of_guess(sheet: Sheet) -> None:
    if sheet.guessed_encoding:
        message = "not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8"
        warnings.warn(f"{sheet.source}: {message}", InputWarning, stacklevel=3)


def _is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1")


def _parquet(data: bytes, path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(pa.BufferReader(data))
    except (pa.ArrowException, OSError, ValueError):
        raise BadFileError(f"{path}: a damaged or cut-off Parquet file; export it again") from None


def _times(sheet: Sheet, column: int, timezone: str | None) -> pd.DatetimeIndex:
    timestamps = parse_times(sheet, column)
    bare = np.isnan(timestamps.offset)
    if bare.any() and not bare.all() and not timezone:
        raise sheet.error(
            int(bare.argmax()), "no offset, where other times have one; set --timezone"
        )
    seconds = timestamps.wall - timestamps.offset
    if bare.any():
        seconds[bare] = tables.wall_to_utc(timestamps.wall[bare], sheet.source, timezone)
    return tables.utc_index(seconds)
