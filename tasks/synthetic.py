"""Plausible files in NYISO's format, for the demo and the tests. None of it is real data."""

import csv
import io
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from resest.tasks.days import DAY, NEW_YORK, start_of
from resest.tasks.lake.partitions import replace_file
from resest.tasks.nyiso.datasets import FORECAST, LOAD, PRICES, ZONES
from resest_core.array_types import Floats, Ints
from resest_core.digests import generator
from resest_core.simulation.twin import TwinOptions, drift

# The swings, and the numbers in the functions below, only have to look plausible. None is fitted.
_LEVELS = np.array(TwinOptions().reference_loads_mw)
_SWINGS = np.array([0.8, 1.1, 0.9, 0.4, 1.1, 1.0, 1.1, 1.3, 1.2, 1.2, 1.4])
_DOWNSTATE = np.arange(len(ZONES)) >= 5


def write_days(folder: Path, days: Iterable[date]) -> None:
    for day in days:
        for name, data in day_files(day).items():
            replace_file(folder / name, data)


def day_files(day: date) -> dict[str, bytes]:
    """A day's three files, by their paths on NYISO's site."""
    seconds = np.arange(start_of(day), start_of(day + DAY), 300)
    return {
        LOAD.daily(day): _load_file(seconds),
        PRICES.daily(day): _price_file(seconds + 300),
        FORECAST.daily(day): _forecast_file(
            np.arange(start_of(day), start_of(day + 6 * DAY), 3600)
        ),
    }


def _local(seconds: Ints) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(NEW_YORK)


def _expected_load(seconds: Ints) -> Floats:
    """Two daily peaks, quieter weekends, and weather that a forecaster can foresee."""
    local = _local(seconds)
    hour = (local.hour + local.minute / 60).to_numpy()
    shape = -0.11 * np.cos(2 * np.pi * (hour - 3) / 24) - 0.05 * np.cos(4 * np.pi * (hour - 2) / 24)
    shape -= 0.07 * (local.dayofweek >= 5) * np.sin(np.pi * hour / 24) ** 2
    weather = 0.05 * np.sin(seconds / 1.3e5) + 0.03 * np.sin(seconds / 3.1e5)
    return _LEVELS * (1 + (shape + weather)[:, None] * _SWINGS)


def _load(seconds: Ints) -> Floats:
    surprise = drift(seconds, len(ZONES) + 1, 4.0, "synthetic load")
    return _expected_load(seconds) * (1 + 0.02 * surprise[:, :1] + 0.025 * surprise[:, 1:])


def _load_file(seconds: Ints) -> bytes:
    local, loads = _local(seconds), _load(seconds).round(1).tolist()
    timestamps = zip(local.strftime("%m/%d/%Y %H:%M:%S"), local.strftime("%Z"), loads, strict=True)
    rows = [
        [timestamp, mark, ZONES[z], z, row[z]]
        for timestamp, mark, row in timestamps
        for z in range(11)
    ]
    return _csv(["Time Stamp", "Time Zone", "Name", "PTID", "Load"], rows)


def _price_file(seconds: Ints) -> bytes:
    demand = _load(seconds).sum(axis=1, keepdims=True) / _LEVELS.sum()
    market = drift(seconds, 2, 1.0, "synthetic prices")
    spikes = generator("synthetic spikes", int(seconds[0])).random(demand.shape) < 0.01
    energy = 28 * np.exp(2.5 * (demand - 1) + 0.1 * market[:, :1]) * (1 + 5 * spikes)
    losses = energy * demand * np.linspace(-0.03, 0.09, len(ZONES))
    congestion = -np.maximum(60 * (demand - 1) + 4 * market[:, 1:], 0) * _DOWNSTATE + 0.0
    values = np.stack([energy + losses - congestion, losses, congestion], axis=2).round(2).tolist()
    timestamps = zip(_local(seconds).strftime("%m/%d/%Y %H:%M:%S"), values, strict=True)
    rows = [[timestamp, ZONES[z], z, *row[z]] for timestamp, row in timestamps for z in range(11)]
    parts = ("LBMP", "Marginal Cost Losses", "Marginal Cost Congestion")
    return _csv(["Time Stamp", "Name", "PTID", *(f"{part} ($/MWHr)" for part in parts)], rows)


def _forecast_file(hours: Ints) -> bytes:
    loads = _expected_load(hours + 1800).round().astype(int).tolist()
    timestamps = zip(_local(hours).strftime("%m/%d/%Y %H:%M"), loads, strict=True)
    rows = [[timestamp, *row, sum(row)] for timestamp, row in timestamps]
    return _csv(["Time Stamp", *(zone.title() for zone in ZONES), "NYISO"], rows)


def _csv(header: list[str], rows: list[list[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([header, *rows])
    return text.getvalue().encode()
