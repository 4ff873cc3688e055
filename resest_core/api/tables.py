"""Check a user's tables of readings and auxiliary data, and line them up in time."""

import warnings

import numpy as np
import pandas as pd

from resest_core.api import clock
from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError, InputError, InputWarning, ModelMismatchError, listing
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.auxiliary import as_of_join

BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")  # the ways of writing NaN
# An auxiliary value stands for this many of its column's usual steps, or an hour: round choices.
_STALE_STEPS = 3


def timed(table: pd.DataFrame, source: str, timezone: str | None = None) -> pd.DataFrame:
    """Numeric columns under a rising, unique UTC index, from a `time` column or the index."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{source}: give a pandas DataFrame, not {type(table).__name__}")
    table = table.rename(columns=lambda name: str(name).strip())
    if len(twice := table.columns[table.columns.duplicated()]):
        raise BadFileError(f"{source}: column {listing(twice)} appears twice; keep one")
    if name := next((name for name in table if name.lower() == "time"), None):
        table = table.set_index(name)
    elif not isinstance(table.index, pd.DatetimeIndex):
        raise BadFileError(f"{source}: no `time` column; add one, or index the table by time")
    if not len(table):
        raise BadFileError(f"{source}: no rows; add one for each time")
    if not all(map(pd.api.types.is_float_dtype, table.dtypes)):
        table = without_text(table, source).apply(_numeric, args=(source,))
    values = table.to_numpy(float, na_value=np.nan)
    values, times = (
        np.where(np.isfinite(values), values, np.nan),
        in_utc(table.index, source, timezone),
    )
    table = pd.DataFrame(values, times, table.columns).sort_index(kind="stable")
    if (repeated := table.index.duplicated(keep="last")).any():
        warnings.warn(
            f"{source}: {repeated.sum()} rows repeat a time, the first {table.index[repeated][0]}; "
            "the later rows stand",
            InputWarning,
            stacklevel=2,
        )
    return table[~repeated]


def without_text(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Leave out columns of remarks: those with words and not one digit."""
    remarks = []
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        cells = column.dropna().astype(str).drop_duplicates().str.strip().str.lower()
        if (
            not cells.str.contains(r"\d|^[+-]?inf(?:inity)?$").any()
            and not cells.isin(BLANKS).all()
        ):
            remarks.append(name)
    if remarks:
        message = f"{source}: column {listing(remarks)} holds text and no numbers; not used"
        warnings.warn(message, InputWarning, stacklevel=2)
    return table.drop(columns=remarks)


def meter_columns(table: pd.DataFrame, model: MeasurementModel, source: str) -> Floats:
    """(times, meters), in the order of the meter list. A meter with no column is silent."""
    meters = model.meters.name.tolist()
    known = {meter.lower(): meter for meter in meters}
    if unknown := [name for name in table if name.lower() not in known]:
        raise ModelMismatchError(
            f"{source}: unknown meter {listing(map(repr, unknown))}; add it to the meter list "
            "(and fit again), or remove the column"
        )
    table = table.rename(columns=lambda name: known[name.lower()])
    if len(twice := table.columns[table.columns.duplicated()]):
        raise BadFileError(f"{source}: column {listing(twice)} appears twice; keep one")
    if absent := [meter for meter in meters if meter not in table]:
        message = f"{source}: no column for meter {listing(absent)}; taken as silent"
        warnings.warn(message, InputWarning, stacklevel=2)
    return table.reindex(columns=meters).to_numpy(float)


def as_of(auxiliary: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    """Each column's latest value at or before each time, or NaN once that has gone stale."""
    values = np.full((len(times), auxiliary.shape[1]), np.nan)
    if auxiliary.size:
        given, asked = (index.as_unit("us").asi8 / 1e6 for index in (auxiliary.index, times))
        for number, column in enumerate(auxiliary.to_numpy(float).T):
            stamps, known = given[np.isfinite(column)], column[np.isfinite(column)]
            step = float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0
            values[:, number] = as_of_join(stamps, known, asked, max(_STALE_STEPS * step, 3600))
    return pd.DataFrame(values, times, auxiliary.columns)


def wall_to_utc(wall: Floats, source: str, timezone: str | None) -> Floats:
    """Seconds on the clock of `timezone` into UTC. With no zone given, UTC is assumed and said."""
    if not timezone:
        message = f"{source}: times have no offset and are taken as UTC; set the timezone if not"
        warnings.warn(message, InputWarning, stacklevel=2)
        return wall
    utc = clock.by_row_order(*clock.candidates(wall, clock.zone_named(timezone)))
    if np.isnan(utc).any():
        raise BadFileError(
            f"{source}: the time {pd.Timestamp(wall[np.isnan(utc)][0], unit='s')} is skipped or "
            f"ambiguous in {timezone}, where the clocks change then; write times with their offset"
        )
    return utc


def utc_index(seconds: Floats | Ints) -> pd.DatetimeIndex:
    microseconds = np.round(seconds * 1e6).astype(np.int64)
    return pd.to_datetime(microseconds, unit="us", utc=True).rename("time")


def in_utc(index: pd.Index, source: str, timezone: str | None) -> pd.DatetimeIndex:
    if not isinstance(index, pd.DatetimeIndex):
        texts = index.astype(str).str.strip()
        with_offset = texts.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")
        if with_offset.any() and not with_offset.all():
            raise BadFileError(
                f"{source}: the time {texts[~with_offset][0]!r} has no offset; add it"
            )
        parsed = pd.to_datetime(
            texts, format="ISO8601", utc=bool(with_offset.any()), errors="coerce"
        )
        if parsed.isna().any() or pd.api.types.is_numeric_dtype(index):
            raise BadFileError(
                f"{source}: the time {texts[parsed.isna().argmax()]!r} cannot be read; give "
                "timestamps, or text such as 2018-02-01 13:05:00"
            )
        index = parsed
    if index.isna().any():
        raise BadFileError(f"{source}: row {index.isna().argmax()} has no time; fix or remove it")
    seconds = index.as_unit("us").asi8 / 1e6
    return utc_index(seconds if index.tz else wall_to_utc(seconds, source, timezone))


def _numeric(column: pd.Series, source: str) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    values = pd.to_numeric(column.astype(object), errors="coerce")
    lost = column[values.isna() & column.notna()]
    if len(bad := lost[~lost.astype(str).str.strip().str.lower().isin(BLANKS)]):
        raise BadFileError(
            f"{source}, time {bad.index[0]}: {bad.iloc[0]!r} in column "
            f"{column.name!r} is not a number; fix or empty the cell"
        )
    return values
