"""A network from the JSON of any version of pandapower.

Unlike pandapower's own reader, this imports and builds no class that the file names.
"""

import json
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from scipy.interpolate import PchipInterpolator, interp1d

from resest_core.errors import BadFileError, listing
from resest_core.grid.compiling.solution import check_size, empty_network
from resest_core.grid.network import TABLES

_PLAIN_TYPES = ("bool", "int", "uint", "float")
_TABLE_CLASSES = ("DataFrame", "GeoDataFrame")
_SCALARS = ("sn_mva", "sn_kva", "f_hz", "name", "version", "format_version", "user_pf_options")


def to_net(text: str) -> tuple[Any, list[str]]:
    """The network, and a note on what was skipped."""
    contents = _contents(text)
    net, reader = empty_network(), _Reader()
    numeric = {
        name: table.columns[table.dtypes != "object"]
        for name, table in net.items()
        if name in TABLES
    }
    for name, value in contents.items():
        if name.startswith(("_", "res_")) or name in ("dtypes", "parameters"):
            continue
        if name in _SCALARS:
            net[name] = reader.plain(value, name)
        elif _is_table(name, value, net):
            try:
                table = reader.table(name, value)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise BadFileError(
                    f"net.{name} is damaged ({type(error).__name__}: {error}); save the grid again"
                ) from None
            if name in numeric or name not in reader.skipped:
                net[name] = table
        elif isinstance(net.get(name), pd.DataFrame):
            raise BadFileError(f"net.{name} is not a table; save the grid again")
        else:
            reader.plain(value, name)
    for name, columns in reader.skipped.items():
        needed = name in ("sn_mva", "sn_kva", "f_hz", "user_pf_options")
        if needed or columns.intersection(numeric.get(name, ())):
            raise BadFileError(
                f"net.{name} holds a Python object where the power flow needs a number, and "
                "objects in files are never loaded; put the number there and save the grid again"
            )
    check_size(len(net.bus))
    net.format_version = net.format_version if "format_version" in contents else net.version
    notes = _apply_characteristics(net, contents, reader)
    _upgrade(net, contents)
    if not reader.skipped:
        return net, notes
    return net, [
        *notes,
        f"skipped the Python objects in {listing(f'net.{name}' for name in reader.skipped)}; the "
        "grid is read as its tables stand, and no controller acts",
    ]


def _contents(text: str) -> dict[str, Any]:
    try:
        contents = json.loads(text)
        if isinstance(contents, dict) and contents.get("_class") == "pandapowerNet":
            contents = contents.get("_object")
            contents = json.loads(contents) if isinstance(contents, str) else contents
    except json.JSONDecodeError as error:
        raise BadFileError(
            f"line {error.lineno}: not valid JSON ({error.msg}); save the grid again with "
            "pandapower.to_json"
        ) from None
    if not isinstance(contents, dict) or not isinstance(contents.get("bus"), dict):
        raise BadFileError("not a pandapower network; save one with pandapower.to_json")
    if isinstance(contents.get("parameters"), dict):  # versions 1.4 and 1.5
        contents |= contents["parameters"].get("parameter", {})
    if "version" not in contents:  # its units would be a guess
        raise BadFileError("it does not say which pandapower saved it; use pandapower.to_json")
    return contents


def _is_table(name: str, value: Any, net: Any) -> bool:
    if not isinstance(value, dict):
        return False
    if "_class" in value:
        return value["_class"] in _TABLE_CLASSES
    return isinstance(net.get(name), pd.DataFrame) or name == "bus_geodata"


def _apply_characteristics(net: Any, contents: dict[str, Any], reader: "_Reader") -> list[str]:
    """Before version 3, an object gave an impedance by tap position. Its points are plain data."""
    changed = []
    for name in ("trafo", "trafo3w"):
        table = net[name]
        if "tap_dependent_impedance" not in table or "tap_dependency_table" in table:
            continue
        for index in table.index[table.tap_dependent_impedance.eq(True)]:
            stored = json.loads(contents["characteristic"]["_object"])
            curves = dict(zip(stored["index"], stored["data"], strict=True))
            for column, curve in table.loc[index].filter(like="percent_char").dropna().items():
                value = _curve_at(curves[curve][0], table.tap_pos[index], reader)
                table.at[index, column.removesuffix("_characteristic")] = value
            changed.append(f"{name} {index}")
        del table["tap_dependent_impedance"]
    note = "keeps the impedance of its present tap position, even if switching moves the tap"
    return [f"{listing(changed)} {note}"] if changed else []


def _curve_at(curve: dict[str, Any], position: float, reader: "_Reader") -> float:
    fields = reader.plain(json.loads(curve["_object"]), "characteristic")
    points = fields["x_vals"], fields["y_vals"]
    if curve["_class"] == "Characteristic":
        return float(np.interp(position, *points))
    if curve["_class"] != "SplineCharacteristic":
        raise BadFileError(
            f"an impedance comes from a {curve['_class']}, and objects in files are never loaded; "
            "write the present vk and vkr into the table and clear tap_dependent_impedance"
        )
    if fields.get("interpolator_kind") == "Pchip":
        return float(PchipInterpolator(*points)(position))
    kind = fields.get("kwargs", fields).get("kind", "quadratic")
    return float(interp1d(*points, kind=kind, fill_value="extrapolate")(position))


def _upgrade(net: Any, contents: dict[str, Any]) -> None:
    """`convert_format`, and what it loses of a transformer from before version 3."""
    ideal = {}
    for old_name, name in (("tp", "tap"), ("tap", "tap"), ("tap2", "tap2")):
        if f"{old_name}_phase_shifter" in net.trafo:
            ideal[f"{name}_changer_type"] = net.trafo[f"{old_name}_phase_shifter"].eq(True)
    if "sn_kva" in contents:
        del net["sn_mva"]
    pandapower.convert_format(net, drop_invalid_geodata=True)
    for column, shifts in ideal.items():
        if shifts.any() and not str(contents["version"]).startswith("3"):
            net.trafo.loc[shifts, column] = "Ideal"


class _Reader:
    def __init__(self) -> None:
        self.skipped: dict[str, set[str]] = {}  # the columns of each entry that held objects

    def table(self, name: str, value: dict[str, Any]) -> pd.DataFrame:
        cells = json.loads(value["_object"]) if "_class" in value else value
        if value.get("_class") == "GeoDataFrame":
            return pd.DataFrame(index=pd.Index([], dtype="int64"))  # coordinates only
        if "_class" in value and value.get("orient", "split") == "split":
            columns = cells["columns"]
            rows = [
                [self.plain(cell, name, column) for cell, column in zip(row, columns, strict=True)]
                for row in cells["data"]
            ]
            table = pd.DataFrame(rows, index=cells["index"], columns=columns, dtype=object)
        else:
            table = pd.DataFrame({key: self.plain(cells[key], name, key) for key in cells})
            if all(str(label).isdecimal() for label in table.index):
                table = table.set_axis(table.index.astype("int64")).sort_index()
        types = value["dtype"] if "_class" in value and isinstance(value.get("dtype"), dict) else {}
        for column, kind in types.items():
            plain = str(kind).lower().startswith(_PLAIN_TYPES)
            if plain and column in table and column not in self.skipped.get(name, ()):
                table[column] = table[column].astype(kind)
        return table if len(table) else table.set_axis(table.index.astype("int64"))

    def plain(self, value: Any, name: str, column: Any = "") -> Any:
        """`value` with NumPy's and Python's wrapped data unwrapped. Any other object is None."""
        if isinstance(value, list):
            return [self.plain(item, name, column) for item in value]
        if not isinstance(value, dict):
            return value
        if "_module" not in value:
            return {key: self.plain(item, name, column) for key, item in value.items()}
        module, kind = value["_module"], str(value.get("_class"))
        if module == "numpy" and kind.startswith("bool"):
            return value.get("_object") in (True, "true", "True")
        if (module == "numpy" and kind.startswith((*_PLAIN_TYPES, "array"))) or (
            module == "builtins" and kind in ("tuple", "set", "frozenset")
        ):
            return self.plain(value.get("_object"), name, column)
        self.skipped.setdefault(name, set()).add(str(column))
        return None
