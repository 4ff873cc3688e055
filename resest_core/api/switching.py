"""Check a user's table of reported switching."""

import warnings

import numpy as np
import pandas as pd

from resest_core.api import tables
from resest_core.errors import BadFileError, InputError, InputWarning, ModelMismatchError, listing
from resest_core.grid.compiling.lookup import Lookup
from resest_core.grid.grid import Grid
from resest_core.grid.network import ATTRIBUTES, Change, network_from_json
from resest_core.grid.switching import Switching, stated
from resest_core.measurement.meters import cell_number, cell_text, cell_truth

COLUMNS = ("time", "element_type", "element", "attribute", "value")
_POSITIONS = {"closed": "true", "open": "false"}


def parse_switching(
    table: pd.DataFrame | None, grid: Grid, source: str = "switching", timezone: str | None = None
) -> Switching | None:
    """Check `table` against `grid`. Errors name `source` and the table's index.

    Rows may come in any order. Of two with one time, element and attribute, the later stands.
    """
    if table is None:
        return None
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{source}: give a pandas DataFrame, not {type(table).__name__}")
    if not len(table):
        return None
    table = table.rename(columns=lambda name: str(name).strip().lower())
    if "time" not in table and (
        isinstance(table.index, pd.DatetimeIndex) or table.index.name == "time"
    ):
        table = table.rename_axis("time").reset_index()
    if len(twice := table.columns[table.columns.duplicated()]):
        raise BadFileError(f"{source}: column {listing(twice)} appears twice; keep one")
    if missing := [name for name in COLUMNS if name not in table]:
        raise BadFileError(
            f"{source}: no column {listing(missing)}; a switching table has {', '.join(COLUMNS)}"
        )
    changes, checked, lookup = [], {}, Lookup(grid)
    for label, time, *cells in table[list(COLUMNS)].itertuples():
        where = f"{source}, {table.index.name or 'row'} {label}"
        try:
            if not cell_text(time):
                raise BadFileError("it has no time; give the time from which it stands")
            if (texts := tuple(cell_text(cell).lower() for cell in cells)) not in checked:
                checked[texts] = _fitting(_change(lookup, *texts), grid, where)
            changes.append(checked[texts])
        except InputError as error:
            raise type(error)(f"{where}: {error}") from None
    seconds = _seconds(table.time, source, timezone)
    order = np.argsort(seconds, kind="stable")
    return Switching(seconds[order], tuple(changes[row] for row in order))


def _seconds(times: pd.Series, source: str, timezone: str | None) -> np.ndarray:
    try:
        return tables.in_utc(pd.Index(times), source, timezone).as_unit("us").asi8 / 1e6
    except BadFileError:
        for label, time in times.items():  # find the row, if one is at fault by itself
            with warnings.catch_warnings(action="ignore"):
                where = f"{source}, {times.index.name or 'row'} {label}"
                tables.in_utc(pd.Index([time]), where, timezone)
        raise


def _change(lookup: Lookup, kind: str, element: str, attribute: str, value: str) -> Change:
    if kind == "branch":
        kind, index = lookup.element(kind, element)
        element = str(index)
    if attribute not in ATTRIBUTES:
        raise BadFileError(f"attribute {attribute!r} is not known; use {', '.join(ATTRIBUTES)}")
    if kind not in ATTRIBUTES[attribute]:
        others = [name for name, kinds in ATTRIBUTES.items() if kind in kinds]
        raise BadFileError(
            f"a {kind} has no {attribute}; use {' or '.join(others)}"
            if others
            else f"element_type {kind!r} is not supported; {attribute} applies to "
            + ", ".join(ATTRIBUTES[attribute])
        )
    kind, index = lookup.element(kind, element)
    if attribute in ("in_service", "closed"):
        truth = cell_truth(_POSITIONS.get(value, value))
        if truth is None:
            raise BadFileError(f"{attribute} is {value or 'empty'}; give true or false")
        number = float(truth)
    elif not np.isfinite(number := cell_number(value)):
        raise BadFileError(f"{attribute} is {value or 'empty'}; give the position as a number")
    elif attribute == "step" and number < 0:
        raise BadFileError(f"step is {value}; give the number of steps that are on, from 0")
    return Change(kind, index, attribute, number)


def _fitting(change: Change, grid: Grid, where: str) -> Change:
    kind, element, attribute, value = change
    if value == stated(grid, change) or attribute not in ("tap_pos", "step"):
        return change
    row = network_from_json(grid.network).tables[kind].loc[element].dropna()
    if attribute == "step":
        if value > row.get("max_step", np.inf):  # few networks set it, and pandapower ignores it
            message = f"{where}: shunt {element} has max_step {row.max_step:g}; {value:g} is used"
            warnings.warn(message, InputWarning, stacklevel=2)
        return change
    by_steps = row.get("tap_step_percent") or row.get("tap_step_degree")
    described = by_steps and all(row.get(name) for name in ("tap_side", "tap_changer_type"))
    if not (row.get("tap_dependency_table") or (described and "tap_neutral" in row)):
        raise ModelMismatchError(
            f"{kind} {element} has no tap changer in the grid; set its tap_changer_type, "
            "tap_side, tap_neutral and tap_step_percent, and fit again"
        )
    lowest, highest = row.get("tap_min", -np.inf), row.get("tap_max", np.inf)
    if not min(lowest, highest) <= value <= max(lowest, highest):
        raise ModelMismatchError(
            f"tap_pos is {value:g}; give a position of {kind} {element}, from {lowest:g} to "
            f"{highest:g}"
        )
    return change
