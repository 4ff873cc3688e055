"""The list of meters: what each one measures, where, and how precisely."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Floats, Ints, Strings
from resest_core.errors import BadFileError, InputError, ModelMismatchError, listing
from resest_core.grid.compiling.lookup import Lookup
from resest_core.grid.grid import PLAIN_BRANCHES, SIDES, Grid

COLUMNS = ("meter", "measurement_type", "element_type", "element", "side", "std_dev")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "on", "1", "1.0"), True)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "off", "0", "0.0"), False)


@dataclass(frozen=True, eq=False)
class Meters:
    """One entry a meter. `std_dev` is in MW, Mvar, per unit, kA or degrees."""

    name: Strings
    quantity: Strings  # p, q, v, va, i or ia
    element_type: Strings
    element: Ints
    side: Strings
    std_dev: Floats
    # pandapower counts a bus's shunt in `res_bus`, but not in `net.measurement`.
    counts_shunt: Bools
    trusted: Bools | bool = False  # an attacker cannot reach it

    def __len__(self) -> int:
        return len(self.name)

    def place(self, index: int) -> str:
        return f"{self.element_type[index]} {self.element[index]} {self.side[index]}".strip()


def parse_meters(table: pd.DataFrame, grid: Grid, source: str = "meters") -> Meters:
    """Check a table of meters against `grid`. Errors name `source` and the table's index."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{source}: give a pandas DataFrame, not {type(table).__name__}")
    table = table.rename(columns=lambda name: str(name).strip().lower())
    if len(twice := table.columns[table.columns.duplicated()].intersection([*COLUMNS, "trusted"])):
        raise BadFileError(f"{source}: column {listing(twice)} appears twice; keep one")
    table = table.assign(**{name: "" for name in ("side", "trusted") if name not in table})
    if missing := [name for name in COLUMNS if name not in table]:
        raise BadFileError(
            f"{source}: no column {listing(missing)}; a meter list has {', '.join(COLUMNS)}"
        )
    if table.empty:
        raise BadFileError(f"{source}: no meters; add one row a meter under the header")
    places = {*grid.end_index, *grid.dead.tolist(), *(f"bus {bus}" for bus in grid.buses.tolist())}
    texts = (_texts(table[column]) for column in (*COLUMNS, "trusted"))
    rows, seen, lookup = [], {"time"}, Lookup(grid)
    for label, *cells in zip(table.index, *texts, strict=True):
        name, quantity, kind, element, side, std_dev, trusted = cells
        try:
            if not name or name.lower() in seen:
                raise BadFileError("each meter needs a name of its own, and not 'time'")
            seen.add(name.lower())
            place = _place(quantity.lower(), kind.lower(), element, side.lower(), lookup, places)
            rows.append(
                (name, quantity.lower(), *place, _std_dev(std_dev), False, _trusted(trusted))
            )
        except InputError as error:
            where = f"{source}, {table.index.name or 'row'} {label}"
            raise type(error)(f"{where}, meter {name!r}: {error}") from None
    return Meters(*(np.array(column) for column in zip(*rows, strict=True)))


def full_metering(grid: Grid) -> pd.DataFrame:
    """P and Q at every bus and every end of a line or trafo, and the voltage at each reference.

    That is 109 meters on IEEE 14. `std_dev` is a placeholder of 1, since the twin's noise depends
    on the base-case readings.
    """
    ends = [end.split() for end in grid.end_name.tolist()]
    return _metering(grid, [end for end in ends if end[0] in PLAIN_BRANCHES])


def meter_template(grid: Grid) -> pd.DataFrame:
    """Full metering in the terms of the user's file, with every kind of branch.

    The columns `element_id` and `element_name` hold what the file calls each element. They are
    there to be read: a meter list needs neither.
    """
    lookup = Lookup(grid)
    ends = [end.split() for end in grid.end_name.tolist() if not end.endswith("_star")]
    ends = [lookup.as_row(" ".join(end)) or end for end in ends]
    table = _metering(grid, sorted(ends, key=lambda end: int(end[1]) * (end[0] == "branch")))
    elements = (
        lookup.element(kind, str(index))
        for kind, index in zip(table.element_type, table.element, strict=True)
    )
    names = [grid.own_names.get(f"{kind} {index}", ("", "")) for kind, index in elements]
    table[["element_id", "element_name"]] = names
    return table


def _metering(grid: Grid, ends: list[list[str]]) -> pd.DataFrame:
    rows = [(f"{q}_bus_{bus}", q, "bus", bus, "") for q in "pq" for bus in grid.buses.tolist()]
    rows += [
        (f"{q}_{kind}_{element}_{side}", q, kind, int(element), side)
        for q in "pq"
        for kind, element, side in ends
    ]
    rows += [
        (f"v_bus_{bus}", "v", "bus", bus, "") for bus in grid.buses[grid.reference[grid.bus_node]]
    ]
    return pd.DataFrame(rows, columns=COLUMNS[:-1]).assign(std_dev=1.0)


def cell_text(cell: object) -> str:
    return "" if pd.isna(cell) else str(cell).strip()


def _texts(column: pd.Series) -> list[str]:
    """`cell_text` of each cell."""
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if empty else str(cell).strip() for cell, empty in cells]


def cell_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")


def cell_truth(text: str) -> bool | None:
    """None if `text` spells neither true nor false."""
    return _TRUTHS.get(text.lower())


def _trusted(text: str) -> bool:
    if text and cell_truth(text) is None:
        raise BadFileError(f"trusted is {text!r}; give true or false, or leave it empty")
    return bool(cell_truth(text))


def _std_dev(text: str) -> float:
    if not 0 < cell_number(text) < np.inf:
        raise BadFileError(
            f"std_dev is {text or 'empty'}; give the meter's standard deviation, above zero"
        )
    return cell_number(text)


def _place(
    quantity: str, kind: str, element: str, side: str, lookup: Lookup, places: set[str]
) -> tuple[str, int, str]:
    if quantity not in ("p", "q", "v", "va", "i", "ia"):
        raise BadFileError(
            f"measurement_type {quantity!r} is not supported; use p, q, v, va, i or ia"
        )
    if kind not in ("bus", *SIDES, "branch"):
        raise BadFileError(
            f"element_type {kind!r} is not supported; use bus, {', '.join(SIDES)} or branch"
        )
    if kind != "bus" and quantity in ("v", "va"):
        raise BadFileError(f"{quantity} is measured at a bus; set element_type to bus")
    if kind == "bus" and quantity in ("i", "ia"):
        raise BadFileError(f"{quantity} is measured at a branch end; give the branch and its side")
    grid = lookup.grid
    if kind == "branch":
        kind, index, side = lookup.end(element, side)
    else:
        kind, index = lookup.element(kind, element)
    if kind == "bus":
        side = ""
    elif side not in SIDES[kind]:
        side = _side_at_bus(f"{kind} {index}", side, grid)
    if f"{kind} {index} {side}".strip() not in places and f"{kind} {index}" not in places:
        raise ModelMismatchError(lookup.missing(kind, index))
    if quantity == "i":
        _check_nominal_voltage(f"{kind} {index} {side}", grid)
    return kind, index, side


def _check_nominal_voltage(end: str, grid: Grid) -> None:
    if not len(grid.node_kv):
        raise ModelMismatchError(
            "the prior was saved without nominal voltages, which a current in kA needs; fit again "
            "with this release"
        )
    if end in grid.end_index and not grid.node_kv[grid.end_node[grid.end_index[end]]] > 0:
        raise ModelMismatchError(
            "a current in kA needs the nominal voltage of its bus, and the grid gives none; set "
            "the bus's baseKV"
        )


def _side_at_bus(branch: str, side: str, grid: Grid) -> str:
    """pandapower also lets the side be the index of the bus at that end."""
    sides = SIDES[branch.split()[0]]
    nodes = grid.bus_node[grid.buses == cell_number(side)]
    for name in sides:
        end = grid.end_index.get(f"{branch} {name}")
        if end is not None and grid.end_node[end] in nodes:
            return name
    raise ModelMismatchError(f"side {side!r} is no end of {branch}; use {' or '.join(sides)}")
