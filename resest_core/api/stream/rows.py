"""A table of numbers by time, whose rows are fetched when they are needed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from resest_core.api import layouts, units
from resest_core.array_types import Floats, Ints
from resest_core.errors import InputWarning, listing
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel

_CELLS, _FEWEST_ROWS = 1 << 20, 16  # that are fetched at once; round choices


@dataclass(frozen=True, eq=False)
class TimedRows:
    source: str
    times: pd.DatetimeIndex
    columns: list[str]
    stated: dict[str, str]  # the units, as in `units.STATED`
    fetch: Callable[[Ints], Floats]  # some rows, by their places in `times`

    @classmethod
    def of(cls, table: pd.DataFrame, source: str) -> Self:
        """`table` has numbers, under an index in UTC."""
        stated, values = table.attrs.get(units.STATED, {}), table.to_numpy(float, na_value=np.nan)
        return cls(source, table.index, list(table.columns), stated, values.__getitem__)

    def __len__(self) -> int:
        return len(self.times)

    def in_order(self) -> Self:
        """With rising, unique times."""
        if self.times.is_monotonic_increasing and self.times.is_unique:
            return self
        order = np.argsort(self.times.asi8, kind="stable")
        if (repeated := self.times[order].duplicated(keep="last")).any():
            warnings.warn(
                f"{self.source}: {repeated.sum()} rows repeat a time, the first "
                f"{self.times[order][repeated][0]}; the later rows stand",
                InputWarning,
                stacklevel=3,
            )
        kept = order[~repeated]
        return replace(self, times=self.times[kept], fetch=lambda rows: self.fetch(kept[rows]))

    def take(self, rows: Ints | None = None) -> Floats:
        """(rows, columns), by default all; NaN where not finite."""
        rows = np.arange(len(self)) if rows is None else rows
        values, step = np.empty((len(rows), len(self.columns))), self._step
        for first in range(0, len(rows), step):
            part = values[first : first + step]
            part[:] = self.fetch(rows[first : first + step])
            part[np.isinf(part)] = np.nan
        return values

    def sample(self) -> Ints:
        """Rows from all over the table, few enough to hold. Of a short table, all."""
        return evenly(len(self), self._step)

    @property
    def _step(self) -> int:
        return max(_CELLS // max(len(self.columns), 1), _FEWEST_ROWS)

    def whole(self) -> pd.DataFrame:
        table = pd.DataFrame(self.take(), self.times, self.columns, copy=False)
        if self.stated:
            table.attrs[units.STATED] = self.stated
        return table

    def on_meters(self, model: MeasurementModel) -> Self:
        """In the meter list's order and units. A meter with no column is silent."""
        meters, source = model.meters.name.tolist(), self.source
        nameless = [name for name in self.columns if layouts.UNNAMED.fullmatch(name)]
        if nameless := sorted(set(nameless) - set(meters), key=nameless.index):
            message = f"{source}: column {listing(map(repr, nameless))} has no name; not used"
            warnings.warn(message, InputWarning, stacklevel=2)
        places = {name: place for place, name in enumerate(self.columns) if name not in nameless}
        found = units.on_meters(places, self.stated, model, source)
        if len(absent := model.meters.name[found.column < 0]):
            message = f"{source}: no column for meter {listing(absent)}; taken as silent"
            warnings.warn(message, InputWarning, stacklevel=2)

        def fetch(rows: Ints) -> Floats:
            return found.convert(self.fetch(rows))

        converted = replace(self, columns=meters, stated={}, fetch=fetch)
        if found.in_kv:
            units.check_voltages(converted.take(self.sample()), found, model, source)
        return converted
