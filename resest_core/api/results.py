"""Estimates as tables, and the warnings that go with them."""

import threading
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from resest_core.api.tables import utc_index
from resest_core.array_types import Arrays, Bools, Ints
from resest_core.errors import InputWarning, listing
from resest_core.estimators.batch import EVENT_COLUMNS, EstimateBatch
from resest_core.estimators.switched import SwitchedBatch
from resest_core.grid.grid import Grid
from resest_core.measurement.observability import buses_of
from resest_core.measurement.topology import Topology

_CUT = "unsupplied: at {} of {} times switching cuts bus {} off every slack"
_JOINED = (
    "switching: at {} of {} times closed switches join buses of which only some have injection "
    "meters; meter {} is not used then"
)
_UNSEEN = "unobservable: at {} of {} times no reporting meter determines bus {}; {}"


def _no_events() -> pd.DataFrame:
    return _empty_events().copy()


@cache  # a copy is quicker than a new table
def _empty_events() -> pd.DataFrame:
    columns = {name: np.zeros(0, dtype) for name, dtype in EVENT_COLUMNS.items()}
    return pd.DataFrame({"time": utc_index(np.zeros(0))} | columns)


@dataclass(frozen=True, eq=False)
class Estimates:
    """What `estimate_series` found, as four tables. Times are UTC.

    Attributes
    ----------
    states : pandas.DataFrame
        A row for each time and bus: ``time``, ``bus``, ``vm_pu``, ``va_degree`` and ``status``;
        then ``vm_std_pu``, ``va_std_degree``, ``vm_bound_pu`` and ``va_bound_degree``, which are
        NaN where the estimator gives none. A bus that reported switching has cut off has NaN
        values and the status ``unsupplied``. Last come ``bus_id`` and ``bus_name``: as text, the
        bus's number or identifier in a MATPOWER, PSS/E or CGMES file, and its name. Each is empty
        if the grid gives none. A bus that is dead in the fitted network has rows only while a
        switching supplies it, and so has a meter in `detections`.
    detections : pandas.DataFrame
        A row for each time and meter: ``time``, ``meter``, ``flagged`` and ``score``. The score
        grows with suspicion, and is NaN while the meter is silent or its element is out.
    alarms : pandas.DataFrame
        A row for each time: ``time``, ``alarm``, ``status`` and ``cause``. An alarm means that
        false data is suspected. Its cause names the test that raised it, and is otherwise empty.
    events : pandas.DataFrame
        A row for each event and each time at which it stands: ``time``, ``kind`` (``injection``,
        ``voltage``, ``outage`` or ``tap``), ``element_type``, ``element``, ``size``,
        ``probability`` and ``confirmed``. The size is the rise in the bus's consumption in MW
        (in Mvar, where that changed more), the rise in voltage in per unit, the MW that the branch
        was expected to carry, or the rise of the ratio as a share.

    Examples
    --------
    With `prior` and `history` from the example of `fit_prior`:

    >>> found = rs.estimate_series(prior, history[-2:], estimator="wls")
    >>> len(found.states), len(found.detections), len(found.events)
    (18, 36, 0)
    >>> list(found.alarms)
    ['time', 'alarm', 'status', 'cause']
    """

    states: pd.DataFrame
    detections: pd.DataFrame
    alarms: pd.DataFrame
    events: pd.DataFrame = field(default_factory=_no_events)


TABLES = tuple(one.name for one in fields(Estimates))


def as_tables(results: EstimateBatch, times: pd.DatetimeIndex) -> Estimates:
    """Text is held once, and the rows point to it."""
    buses: Bools | slice = slice(None)
    meters = buses
    if isinstance(results, SwitchedBatch):
        (buses, meters), results = results.listed(), results.with_all_energised()
    by_bus, by_meter = results.by_bus(), results.by_meter()
    by_bus |= _own_names(results.model.grid, by_bus["bus"], len(times))
    order = dict.fromkeys(["bus", "vm_pu", "va_degree", "status"])
    alarms = {"alarm": results.alarm, "status": results.status, "cause": results.cause}

    def table(columns: Mapping[str, Any], rows: Bools | slice) -> pd.DataFrame:
        each = len(next(iter(columns.values()))) // len(times)
        whole = {"time": times.array.repeat(each), **columns}
        return pd.DataFrame({name: column[rows] for name, column in whole.items()}, copy=False)

    return Estimates(
        table(order | by_bus, buses),
        table(by_meter, meters),
        table(alarms, slice(None)),
        events_table(results, times),
    )


def joined(pieces: list[Estimates]) -> Estimates:
    """It empties `pieces`, a column at a time, so that no table is held twice."""
    if len(pieces) == 1:
        return pieces.pop()
    tables = [[dict(getattr(piece, name).items()) for piece in pieces] for name in TABLES]
    pieces.clear()

    def table(parts: list[dict[str, pd.Series]]) -> pd.DataFrame:
        columns = {
            name: pd.concat([part.pop(name) for part in parts], ignore_index=True)
            for name in list(parts[0])
        }
        return pd.DataFrame(columns, copy=False)

    return Estimates(*map(table, tables))


def _own_names(grid: Grid, buses: Ints, times: int) -> Arrays:
    each = buses[: len(buses) // times].tolist()
    names = np.array([grid.own_names.get(f"bus {bus}", ("", "")) for bus in each], dtype=object)
    return {"bus_id": np.tile(names[:, 0], times), "bus_name": np.tile(names[:, 1], times)}


def events_table(results: EstimateBatch, times: pd.DatetimeIndex) -> pd.DataFrame:
    if not any(results.events):
        return _no_events()
    columns = results.by_event()
    return pd.DataFrame({"time": times.array[columns.pop("interval")]} | columns, copy=False)


class Caveats:
    """What a series' results call for a warning of. Any thread may add a piece's."""

    def __init__(self) -> None:
        self._lock, self._total, self._carried = threading.Lock(), 0, True
        self._times = Counter[str]()
        self._names: dict[str, set[Any]] = {text: set() for text in (_CUT, _JOINED, _UNSEEN)}

    def add(self, results: EstimateBatch, topology: Topology | None = None) -> None:
        """`topology` is that of all the `results`, if they are on its own model."""
        periods: list[tuple[Topology | None, int, EstimateBatch | None]]
        periods = [(topology, len(results.status), results)]
        if isinstance(results, SwitchedBatch):
            periods = [(one.topology, len(one.rows), one.results) for one in results.periods]
        with self._lock:
            self._total += len(results.status)
            for stood, count, own in periods:
                if stood:
                    self._note(
                        _CUT, count, np.setdiff1d(stood.reference.grid.buses, stood.supplied)
                    )
                    self._note(_JOINED, count, _unsummable(stood))
                if own and (rows := own.unobserved.any(axis=1)).any():
                    unseen = buses_of(own.model.grid, own.unobserved.sum(axis=0) > 0)
                    self._note(_UNSEEN, int(rows.sum()), unseen)
                    self._carried &= not own.failed[rows].any()

    def _note(self, text: str, times: int, names: np.ndarray) -> None:
        if len(names):
            self._times[text] += times
            self._names[text].update(names.tolist())

    def warn(self) -> None:
        fix = "the prior carries them" if self._carried else "restore meters, or use bayes"
        for text, names in self._names.items():
            if names:
                message = text.format(
                    self._times[text], self._total, listing(sorted(names), 30), fix
                )
                warnings.warn(message, InputWarning, stacklevel=3)


def warn_of(results: EstimateBatch, topology: Topology | None = None) -> None:
    caveats = Caveats()
    caveats.add(results, topology)
    caveats.warn()


def _unsummable(topology: Topology) -> np.ndarray:
    meters = topology.reference.meters
    supplied = (meters.element_type == "bus") & np.isin(meters.element, topology.supplied)
    return meters.name[supplied & ~topology.model.live] if topology.model else meters.name[:0]
