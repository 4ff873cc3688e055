"""Load a grid and its meters. A grid file is data: nothing in it is imported or run."""

import json
import warnings
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd
from pandapower.converter.matpower import from_mpc

from resest.conf.settings import GRID_FILES, Settings
from resest.tasks.readers.spreadsheet import MAX_USER_FILE, read_file
from resest.tasks.readers.user_files import read_meters
from resest.tasks.workspace import options
from resest_core.errors import BadFileError, InputError
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.grid.grid import Grid
from resest_core.measurement.model import MeasurementModel
from resest_core.simulation.twin import TwinOptions, default_model

_PLAIN_TYPES = ("bool", "int", "uint", "float")


def model_from(settings: Settings) -> MeasurementModel:
    grid = load_grid(settings.grid.network)
    if settings.grid.meters:
        return MeasurementModel(grid, read_meters(Path(settings.grid.meters), grid))
    return default_model(grid, options(TwinOptions, settings.twin))


def load_grid(name: str) -> Grid:
    """A pandapower case name, a pandapower JSON file, or a MATPOWER case."""
    path = Path(name)
    if path.suffix.lower() not in GRID_FILES:
        if path.suffix and path.exists():
            raise BadFileError(
                f"{path}: grids are read from .json, .m and .mat files only (a pickle could run "
                "code); save it with pandapower.to_json"
            )
        return compile_grid(named_network(name))
    data = read_file(path, MAX_USER_FILE)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = _from_json(data) if path.suffix.lower() == ".json" else from_mpc(str(path))
        return compile_grid(net)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # the converters fail in many ways on a malformed file
        raise BadFileError(
            f"{path}: not a readable grid ({type(error).__name__}: {error}); save it again with "
            "pandapower.to_json, or as a version 2 MATPOWER case"
        ) from None


def _from_json(data: bytes) -> Any:
    """Unlike pandapower's own reader, this imports and builds no class that the file names."""
    document = json.loads(data)
    if document.get("_class") != "pandapowerNet":
        raise BadFileError("not a pandapower network; save one with pandapower.to_json")
    contents = document["_object"]
    contents = json.loads(contents) if isinstance(contents, str) else contents
    net = pandapower.create_empty_network()
    net.format_version = contents.get("format_version", contents.get("version"))
    for name, value in contents.items():
        if name.startswith(("_", "res_")):
            continue
        if isinstance(value, dict) and value.get("_class") == "DataFrame":
            net[name] = _table(name, value)
        elif name in ("sn_mva", "f_hz", "name", "version", "user_pf_options"):
            net[name] = _plain(name, value)
        else:
            _plain(name, value)
    pandapower.convert_format(net)
    return net


def _table(name: str, value: dict[str, Any]) -> pd.DataFrame:
    split = json.loads(value["_object"])
    if value.get("orient", "split") != "split":
        return pd.DataFrame(_plain(name, split))
    rows = [[_plain(name, cell) for cell in row] for row in split["data"]]
    table = pd.DataFrame(rows, index=split["index"], columns=split["columns"], dtype=object)
    types = value.get("dtype") if isinstance(value.get("dtype"), dict) else {}
    for column, kind in (types or {}).items():
        if column in table and str(kind).lower().startswith(_PLAIN_TYPES):
            table[column] = table[column].astype(kind)
    return table.set_axis(table.index.astype("int64")) if not len(table) else table


def _plain(name: str, value: Any) -> Any:
    """`value` with NumPy's wrapped scalars unwrapped. Any other object is refused."""
    if isinstance(value, list):
        return [_plain(name, item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(name, item) for key, item in value.items()}
    kind = str(value.get("_class"))
    if value["_module"] == "numpy" and kind.startswith((*_PLAIN_TYPES, "array")):
        return _plain(name, value["_object"])
    raise BadFileError(
        f"net.{name} holds a Python object ({value['_module']}.{kind}), and objects in files are "
        f"never loaded; empty net.{name} and save the grid again"
    )
