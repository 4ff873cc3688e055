"""The lake's tables as the arrays that resest_core takes."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from resest.tasks.days import DAY, NEW_YORK
from resest.tasks.lake.partitions import Lake
from resest.tasks.nyiso.datasets import ZONES
from resest_core.array_types import Floats, Ints
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.auxiliary import as_of_join, interpolate_hourly, loss_factors

PRICE_PARTS = ("lbmp", "losses", "congestion")
PRICE_COLUMNS = [f"{part}_{zone}" for part in PRICE_PARTS for zone in ZONES]
FORECAST_COLUMNS = [f"forecast_{zone}" for zone in ZONES]
LOSS_COLUMNS = [f"loss_factor_{zone}" for zone in ZONES]
_PRICE_MAX_AGE = 900  # seconds for which a price stands in for missing ones; a round choice
_FEWEST_FORECAST_HOURS = 4  # two for the slope at each end of the day


def _seconds(table: pa.Table) -> Ints:
    return table["time"].cast(pa.int64()).to_numpy() // 1_000_000


def times(lake: Lake, table: str, day: date) -> Ints:
    rows = lake.read(table, day, ["time"])
    return np.zeros(0, dtype=np.int64) if rows is None else _seconds(rows)


def by_zone(
    lake: Lake, table: str, days: Sequence[date], columns: Sequence[str]
) -> tuple[Ints, Floats]:
    """The times on the 5-minute grid, and (times, columns × zones) values."""
    parts = [part for day in days if (part := lake.read(table, day)) is not None]
    if not parts:
        return np.zeros(0, dtype=np.int64), np.zeros((0, len(columns) * len(ZONES)))
    rows = pa.concat_tables(parts)
    seconds, row = np.unique(_seconds(rows), return_inverse=True)
    zone = pc.index_in(rows["zone"], pa.array(ZONES)).to_numpy()
    values = np.full((len(seconds), len(columns), len(ZONES)), np.nan)
    for index, name in enumerate(columns):
        values[row, index, zone] = rows[name].to_numpy()
    on_grid = seconds % 300 == 0
    return seconds[on_grid], values.reshape(len(seconds), -1)[on_grid]


def zone_loads(lake: Lake, day: date) -> tuple[Ints, Floats]:
    """The intervals in which every zone's load is usable."""
    seconds, loads = by_zone(lake, "load", [day], ["load_mw"])
    usable = np.isfinite(loads).all(axis=1)
    return seconds[usable], loads[usable]


def readings(lake: Lake, model: MeasurementModel, days: Sequence[date]) -> tuple[Ints, Floats]:
    """The times, and (times, meters) readings in the meters' own units."""
    names = model.meters.name.tolist()
    parts = [part for day in days if (part := lake.read("readings", day)) is not None]
    if not parts:
        return np.zeros(0, dtype=np.int64), np.zeros((0, len(names)))
    rows = pa.concat_tables(parts)
    return _seconds(rows), np.column_stack([rows[name].to_numpy() for name in names])


def true_states(lake: Lake, model: MeasurementModel, day: date) -> Floats:
    rows = lake.read("true_states", day)
    assert rows is not None
    shape = (-1, len(model.grid.buses))
    return model.grid.states_of(
        *(rows[c].to_numpy().reshape(shape) for c in ("vm_pu", "va_degree"))
    )


def auxiliary(lake: Lake, days: Sequence[date], seconds: Ints) -> pd.DataFrame:
    """Prices as of each time, and the load forecast that was published before its day."""
    timestamps, prices = by_zone(lake, "prices", days, PRICE_PARTS)
    prices = np.hstack([prices, loss_factors(*np.split(prices, len(PRICE_PARTS), axis=1))])
    forecasts = np.full((len(seconds), len(ZONES)), np.nan)
    for day in days:
        hours, forecast = by_zone(lake, "load_forecast", [day], ["load_mw"])
        for zone, series in enumerate(forecast.T):
            if np.isfinite(series).sum() >= _FEWEST_FORECAST_HOURS:
                inside = (seconds >= hours[0]) & (seconds < hours[-1] + 3600)
                forecasts[inside, zone] = interpolate_hourly(hours, series, seconds[inside])
    values = np.hstack([as_of_join(timestamps, prices, seconds, _PRICE_MAX_AGE), forecasts])
    times = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(NEW_YORK.key)
    return pd.DataFrame(
        values, index=times, columns=PRICE_COLUMNS + LOSS_COLUMNS + FORECAST_COLUMNS
    )


def day_auxiliary(lake: Lake, day: date, seconds: Ints) -> pd.DataFrame:
    """A day's first price is in the partition of the day before."""
    return auxiliary(lake, [day - DAY, day], seconds)
