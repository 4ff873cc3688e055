"""A user's own files: meter lists and timed tables in, as CSV or Parquet, and results out."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from resest.tasks.lake.partitions import replace_file
from resest.tasks.readers.spreadsheet import MAX_USER_FILE, Sheet, key, read_file, read_sheet
from resest.tasks.readers.timestamps import parse_times
from resest_core.api import tables
from resest_core.errors import InputError, InputWarning
from resest_core.grid.grid import Grid
from resest_core.measurement.meters import COLUMNS, Meters, parse_meters

_TIME_NAMES = ("time", "timestamp", "datetime")
_FORMULA = r"^[=+\-@\t\r]"


def read_meters(path: Path, grid: Grid) -> Meters:
    data = read_file(path, MAX_USER_FILE)
    if _is_parquet(data):
        return parse_meters(_parquet(data, path), grid, str(path))
    names = {key(name): name for name in COLUMNS}
    expected = f"the columns {', '.join(COLUMNS)}"
    sheet = read_sheet(data, str(path), lambda keys: len(names.keys() & set(keys)) > 1, expected)
    _warn_of_guess(sheet)
    columns: dict[str, object] = {}
    for index, cell in enumerate(sheet.header):
        name = names.get(key(cell))
        if name in columns:
            raise InputError(f"{path}: column {name} appears twice; keep one")
        if name in ("std_dev", "element"):
            columns[name] = sheet.numbers([index])[:, 0]
        elif name:
            columns[name] = sheet.columns[index].to_pylist()
    return parse_meters(pd.DataFrame(columns, pd.Index(sheet.lines, name="line")), grid, str(path))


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
            column = pa.array([time.isoformat() for time in times]).take(codes)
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
        raise InputError(f"{path}: a damaged or cut-off Parquet file; export it again") from None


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
