"""What stands at a time, of the auxiliary data and the switching that have been given so far.

No value is taken from a later row.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from resest_core.array_types import Floats
from resest_core.errors import InputWarning, listing
from resest_core.grid.switching import Switching

# A value stands for some of its column's usual steps, or an hour. The usual step is the median of
# those that led up to it, or of those that follow a first value. All three are round choices.
_STALE_STEPS, _LEAST_SECONDS, _RECENT_STEPS = 3, 3600, 30


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """For each of a prior's columns, the rising seconds at which it is known, and its values."""

    columns: dict[str, tuple[Floats, Floats]]

    @classmethod
    def empty(cls, names: Sequence[str]) -> Self:
        return cls(dict.fromkeys(names, (np.zeros(0), np.zeros(0))))

    def with_table(self, table: pd.DataFrame) -> "Auxiliary":
        """`table` is as `tables.timed` returns it."""
        if not table.size:
            return self
        given = dict(zip(table.columns, table.to_numpy(float).T, strict=True))
        return self.with_rows(table.index.as_unit("us").asi8 / 1e6, given)

    def with_rows(self, seconds: Floats, given: Mapping[str, Floats]) -> "Auxiliary":
        """A value replaces one for the same time. Names match in any letter case."""
        lowered = {name.lower(): given[name] for name in given if name not in self.columns}
        columns = dict(self.columns)
        for name, (stamps, values) in self.columns.items():
            if (new := given.get(name, lowered.get(name.lower()))) is not None:
                known = np.isfinite(new)
                stamps, first = np.unique(np.append(seconds[known], stamps), return_index=True)
                columns[name] = stamps, np.append(new[known], values)[first]
        return Auxiliary(columns)

    def since(self, now: float) -> "Auxiliary":
        """Only what `at` needs from `now` on."""
        columns = {}
        for name, (stamps, values) in self.columns.items():
            first = max(int(stamps.searchsorted(now, "right")) - 1 - _RECENT_STEPS, 0)
            columns[name] = stamps[first:], values[first:]
        return Auxiliary(columns)

    def at(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Each column's latest value at or before each time, or NaN once that has gone stale."""
        asked, names = times.as_unit("us").asi8 / 1e6, np.array(list(self.columns), dtype=object)
        known = np.full((len(times), len(names)), np.nan)
        for column, (stamps, values) in zip(known.T, self.columns.values(), strict=True):
            if len(stamps):
                latest = stamps.searchsorted(asked, "right") - 1
                ages = asked - stamps[latest]
                fresh, old = latest >= 0, ages > _LEAST_SECONDS
                if old.any():
                    fresh[old] = ages[old] <= _STALE_STEPS * _usual_steps(stamps)[latest[old]]
                column[fresh] = values[latest[fresh]]
        return pd.DataFrame(known, times, names)


def warn_of_gaps(known: pd.DataFrame) -> None:
    """`known` is as `Auxiliary.at` returns it."""
    if (gaps := np.isnan(known.to_numpy())).any():
        warnings.warn(
            f"auxiliary column {listing(known.columns[gaps.any(axis=0)])}: no recent value at "
            f"{gaps.any(axis=1).sum()} of {len(known)} times; the prior does without, and is wider",
            InputWarning,
            stacklevel=4,
        )


def _usual_steps(stamps: Floats) -> Floats:
    if not len(steps := np.diff(stamps)):
        return np.zeros(1)
    leading_up = pd.Series(steps).rolling(_RECENT_STEPS, min_periods=1).median()
    return np.append(np.median(steps[:_RECENT_STEPS]), leading_up)


def switching_since(now: float, *records: Switching | None) -> Switching | None:
    """The rows that stand at `now` or later. Of two for one time, the later record's stands."""
    rows = [
        row
        for record in records
        if record
        for row in zip(record.seconds.tolist(), record.changes, strict=True)
    ]
    rows.sort(key=lambda row: row[0])
    kept = {(max(time, now), change[:3]): (time, change) for time, change in rows}
    rows = sorted(kept.values(), key=lambda row: row[0])
    if not rows:
        return None
    return Switching(np.array([time for time, _ in rows]), tuple(change for _, change in rows))
