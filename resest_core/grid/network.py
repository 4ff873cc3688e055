"""A network's electrical tables as plain data, from which any of its topologies is compiled."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

BRANCHES = ("line", "trafo", "trafo3w", "impedance")
INJECTING = ("load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "svc", "ssc")
ATTRIBUTES = {
    "in_service": ("bus", *BRANCHES, *INJECTING, "shunt", "dcline"),
    "closed": ("switch",),
    "tap_pos": ("trafo", "trafo3w"),
    "step": ("shunt",),
}
TABLES = (
    *ATTRIBUTES["in_service"],
    *("switch", "trafo_characteristic_table", "shunt_characteristic_table"),
)
# The only columns of text that a power flow reads. Names and remarks are not kept.
_WORDS = ("et", "type", "tap_side", "tap_changer_type", "tap2_side", "tap2_changer_type")
_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Change(NamedTuple):
    element_type: str
    element: int
    attribute: str
    value: float

    def __str__(self) -> str:
        return f"{self.element_type} {self.element} {self.attribute} = {self.value:g}"


@dataclass(frozen=True, eq=False)
class Network:
    """The tables have pandapower's names, columns and units. They are shared: never edit one."""

    sn_mva: float
    f_hz: float
    options: dict[str, Any]  # the user's own, for the power flow
    tables: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, net: Any) -> Self:
        options = {name: _plain(v) for name, v in net.get("user_pf_options", {}).items()}
        return cls(
            float(net.sn_mva),
            float(net.f_hz),
            {name: value for name, value in options.items() if value is not None},
            {name: net[name] for name in TABLES if isinstance(net.get(name), pd.DataFrame)},
        )

    def to_json(self) -> str:
        tables = {name: _written(table) for name, table in self.tables.items()}
        return json.dumps(
            {"sn_mva": self.sn_mva, "f_hz": self.f_hz, "options": self.options, "tables": tables}
        )

    def changed(self, changes: Iterable[Change]) -> "Network":
        tables = dict(self.tables)
        for kind, element, attribute, value in changes:
            dtype = bool if attribute in ("in_service", "closed") else float
            column = tables[kind][attribute].astype(dtype)
            column[element] = dtype(value)
            tables[kind] = tables[kind].assign(**{attribute: column})
        return Network(self.sn_mva, self.f_hz, self.options, tables)

    def outages(self) -> set[tuple[str, int]]:
        """The buses, branches and bus couplers that are out of service or switched open."""
        out = {
            (kind, element)
            for kind in ("bus", *BRANCHES)
            for element, on in self.tables[kind].in_service.items()
            if not on
        }
        switches = self.tables["switch"]
        for row in switches[~switches.closed.astype(bool)].itertuples():
            on_branch = row.et in _SWITCHED
            out.add((_SWITCHED[row.et], row.element) if on_branch else ("switch", row.Index))
        return out

    @cached_property
    def consumption(self) -> dict[tuple[str, int, int], complex]:
        """The base-case MVA that each element in service takes, by its kind, index and bus."""
        found = {}
        for kind in (*INJECTING, "shunt"):
            if len(table := self.tables.get(kind, ())):
                table = table[table.in_service.astype(bool)]
                power = np.nan_to_num(np.asarray(_consumption(kind, table), dtype=complex))
                for element, bus, mva in zip(table.index, table.bus, power, strict=True):
                    found[kind, int(element), int(bus)] = complex(mva)
        for link in self.tables.get("dcline", pd.DataFrame()).itertuples():
            if link.in_service:
                sent = abs(link.p_mw)
                powers = sent, link.loss_mw - sent * (1 - link.loss_percent / 100)
                buses = (link.from_bus, link.to_bus)[:: 1 if link.p_mw > 0 else -1]
                for bus, mw in zip(buses, powers, strict=True):
                    found["dcline", int(link.Index), int(bus)] = complex(mw)
        return found


@lru_cache(maxsize=64)
def network_from_json(text: str) -> Network:
    stored = json.loads(text)
    tables = {name: _read(table) for name, table in stored["tables"].items() if name in TABLES}
    return Network(stored["sn_mva"], stored["f_hz"], stored["options"], tables)


def _consumption(kind: str, table: pd.DataFrame) -> Any:
    if kind == "ext_grid":  # it takes whatever is left over
        return np.zeros(len(table))
    if kind == "ward":
        return table.ps_mw + 1j * table.qs_mvar
    if kind in ("xward", "svc", "ssc"):
        return table.p_mw.fillna(0) + 1j * table.q_mvar
    if kind == "shunt":
        return (table.p_mw + 1j * table.q_mvar) * table.step
    if kind == "motor":
        power = table.pn_mech_mw * table.loading_percent / table.efficiency_percent * table.scaling
        return power * (1 + 1j * np.tan(np.arccos(table.cos_phi.astype(float))))
    power = (table.p_mw + (0 if kind == "gen" else 1j * table.q_mvar)) * table.scaling
    return -power if kind in ("gen", "sgen") else power


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, str | int | float) and cell == cell else None


def _written(table: pd.DataFrame) -> dict[str, Any]:
    columns = {}
    for name, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in _DTYPES:  # the quick way
            cells = [cell if cell == cell else None for cell in column.tolist()]
            columns[str(name)] = {"kind": column.dtype.kind, "cells": cells}
            continue
        cells = [_plain(cell) for cell in column.tolist()]
        if name not in _WORDS:
            cells = [None if isinstance(cell, str) else cell for cell in cells]
        kind = column.dtype.kind
        if kind == "O" and name not in _WORDS and all(type(c) in (int, float) for c in column):
            kind = "f"  # so that NaN does not come back as None
        elif None in cells and kind != "f":  # pandas' nullable types
            kind = "f" if kind in "iu" else "O"
        columns[str(name)] = {"kind": kind, "cells": cells}
    return {"index": [_plain(label) for label in table.index], "columns": columns}


def _read(stored: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.array(column["cells"], dtype=_DTYPES.get(column["kind"], object))
        for name, column in stored["columns"].items()
    }
    return pd.DataFrame(columns, stored["index"] or pd.Index([], dtype="int64"))
