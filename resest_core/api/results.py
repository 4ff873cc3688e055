"""Estimates as tables, and the warnings that go with them."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from resest_core.api.tables import utc_index
from resest_core.array_types import Arrays, Ints
from resest_core.errors import InputWarning, listing
from resest_core.estimators.batch import EVENT_COLUMNS, EstimateBatch
from resest_core.estimators.switched import SwitchedBatch
from resest_core.grid.grid import Grid
from resest_core.measurement.observability import buses_of
from resest_core.measurement.topology import Topology


def _no_events() -> pd.DataFrame:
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


def as_tables(results: EstimateBatch, times: pd.DatetimeIndex) -> Estimates:
    if isinstance(results, SwitchedBatch):
        results = results.with_all_energised()
    by_bus, by_meter = results.by_bus(), results.by_meter()
    by_bus |= _own_names(results.model.grid, by_bus["bus"])
    order = dict.fromkeys(["bus", "vm_pu", "va_degree", "status"])
    alarms = {"alarm": results.alarm, "status": results.status, "cause": results.cause}
    return Estimates(
        pd.DataFrame({"time": times.repeat(len(by_bus["bus"]) // len(times))} | order | by_bus),
        pd.DataFrame({"time": times.repeat(len(by_meter["meter"]) // len(times))} | by_meter),
        pd.DataFrame({"time": times} | alarms),
        events_table(results, times),
    )


def _own_names(grid: Grid, buses: Ints) -> Arrays:
    distinct, place = np.unique(buses, return_inverse=True)
    names = np.array([grid.own_names.get(f"bus {bus}", ("", "")) for bus in distinct], dtype=object)
    return {"bus_id": names[place, 0], "bus_name": names[place, 1]}


def events_table(results: EstimateBatch, times: pd.DatetimeIndex) -> pd.DataFrame:
    columns = results.by_event()
    return pd.DataFrame({"time": times[columns.pop("interval")]} | columns)


def warn_of_unobserved(results: EstimateBatch) -> None:
    parts = [results]
    if isinstance(results, SwitchedBatch):
        parts = [period.results for period in results.periods if period.results]
    if times := sum(part.unobserved.any(axis=1).sum() for part in parts):
        unseen = [buses_of(part.model.grid, part.unobserved.sum(axis=0) > 0) for part in parts]
        buses = listing(np.unique(np.concatenate(unseen)), 30)
        carried = not any(part.failed[part.unobserved.any(axis=1)].any() for part in parts)
        warnings.warn(
            f"unobservable: at {times} of {len(results.status)} "
            f"times no reporting meter determines bus {buses}; "
            + ("the prior carries them" if carried else "restore meters, or use bayes"),
            InputWarning,
            stacklevel=3,
        )


def warn_of_switching(periods: list[tuple[Topology, int]]) -> None:
    """`periods` has each topology, and the number of times at which it stood."""
    total = sum(count for _, count in periods)
    for lost, text in (
        (
            [(np.setdiff1d(t.reference.grid.buses, t.supplied), count) for t, count in periods],
            "unsupplied: at {} of {} times switching cuts bus {} off every slack",
        ),
        (
            [(_unsummable(topology), count) for topology, count in periods],
            "switching: at {} of {} times closed switches join buses of which only some have "
            "injection meters; meter {} is not used then",
        ),
    ):
        if times := sum(count for items, count in lost if len(items)):
            names = np.unique(np.concatenate([items for items, _ in lost]))
            warnings.warn(text.format(times, total, listing(names, 30)), InputWarning, stacklevel=3)


def _unsummable(topology: Topology) -> np.ndarray:
    meters = topology.reference.meters
    supplied = (meters.element_type == "bus") & np.isin(meters.element, topology.supplied)
    return meters.name[supplied & ~topology.model.live] if topology.model else meters.name[:0]
