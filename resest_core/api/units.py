"""The units that a table states, and the meters' own: MW, Mvar, per unit, kA and degrees.

Prefixes are taken off as a table is read, so that kW become MW. The rest needs the meter list, and
travels to `on_meters` in the table's `attrs`.
"""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from resest_core.api.quality import BLANKS
from resest_core.array_types import Floats
from resest_core.errors import BadFileError, InputWarning, ModelMismatchError, listing
from resest_core.measurement.model import MeasurementModel

STATED = "resest_units"  # the key in `attrs`: each column's unit, as it was written
# The spellings of each base unit, with how many of them make one.
_SPELLINGS: dict[str, dict[str, float]] = {
    "MW": {"w": 1e6, "watt": 1e6, "kw": 1e3, "kilowatt": 1e3, "mw": 1, "megawatt": 1, "gw": 1e-3},
    "Mvar": {"var": 1e6, "kvar": 1e3, "kilovar": 1e3, "mvar": 1, "megavar": 1, "gvar": 1e-3},
    "kV": {"v": 1e3, "volt": 1e3, "kv": 1, "kilovolt": 1},
    "kA": {"a": 1e3, "amp": 1e3, "ampere": 1e3, "ka": 1, "kiloampere": 1},
    "pu": {"pu": 1, "perunit": 1},
    "%": {"%": 1, "percent": 1},
    "degree": {"deg": 1, "degree": 1, "°": 1, "º": 1},
    "rad": {"rad": 1, "radian": 1},
}
_UNITS = {
    spelling + plural: (base, count)
    for base, spellings in _SPELLINGS.items()
    for spelling, count in spellings.items()
    for plural in ("", "s" * (len(spelling) > 2))
}
_ANGLE = {"degree": 1.0, "rad": 180 / np.pi}
# What each kind of meter takes, with the factor to its own unit. That of kV depends on the bus.
_FITTING = {
    "p": ({"MW": 1.0}, "MW, kW or W"),
    "q": ({"Mvar": 1.0}, "Mvar, kvar or var"),
    "v": ({"pu": 1.0, "%": 0.01, "kV": np.nan}, "pu, %, kV or V"),
    "i": ({"kA": 1.0}, "kA or A"),
    "va": (_ANGLE, "degrees or rad"),
    "ia": (_ANGLE, "degrees or rad"),
}
_BRACKETED = re.compile(r"(.*?)[\s_]*[\[({]([^\[\](){}]*)[\])}]", re.DOTALL)
_SUFFIXED = re.compile(r"(.*?)(?:\s+in\s+|[\s_,/:.|-]+)([^\s_,/:|-]+)", re.DOTALL | re.IGNORECASE)
_LONGEST_NAME = 300  # the patterns take quadratic time; a round choice
_PLAUSIBLE = (0.7, 1.3)  # pu; wide of any live bus, and narrow enough to show a factor of √3


def cleaned(unit: str) -> str:
    """Without brackets; empty where the cell states no unit."""
    unit = unit.strip("[](){} \t")
    return "" if unit.lower() in BLANKS or not unit.strip("-–—") else unit


def base_of(unit: str) -> tuple[str, float]:
    """The base unit, and how many of `unit` make one. An unknown unit is its own base."""
    if unit in ("mW", "mVAr", "mVar"):  # milli, unlike mw in a file that is all in lower case
        return unit, 1.0
    return _UNITS.get(re.sub(r"[\s.]", "", unit.lower()), (unit, 1.0))


def is_known(unit: str) -> bool:
    return base_of(cleaned(unit))[0] in _SPELLINGS


def is_foreign(unit: str) -> bool:
    """Whether a reading in this unit needs converting."""
    base, count = base_of(cleaned(unit))
    return count != 1 or base in ("kV", "%", "rad")


def bracketed(name: str) -> tuple[str, str]:
    """`Value [kW]` as `Value` and `kW`."""
    found = _BRACKETED.fullmatch(name) if len(name) < _LONGEST_NAME else None
    return (found[1], cleaned(found[2])) if found else (name, "")


def split(name: str) -> tuple[str, str]:
    """A name, and whatever ends it in brackets or else a known unit: `a_kW`, `a in kW`."""
    if (parts := bracketed(name))[0] != name:
        return parts
    found = _SUFFIXED.fullmatch(name) if len(name) < _LONGEST_NAME else None
    return (found[1], found[2]) if found and is_known(found[2]) else (name, "")


def agreed(name: str, units: Collection[str], source: str) -> str:
    """One of the units in which parts of a column were stated, if all share a base."""
    if len({base_of(unit)[0] for unit in units}) > 1:
        stated = " and in ".join(sorted(repr(unit) if unit else "no unit" for unit in units))
        raise BadFileError(f"{source}: {name!r} is stated in {stated}; export it in one unit")
    return max(units, default="")


def on_meters(table: pd.DataFrame, model: MeasurementModel, source: str) -> dict[int, Floats]:
    """The readings of each meter that has a column, by its number, in the meter's own unit."""
    known = {name.lower(): number for number, name in enumerate(model.meters.name.tolist())}
    stated, found, unknown, guessed = table.attrs.get(STATED, {}), {}, [], []
    for name, values in zip(table.columns, table.to_numpy(float).T, strict=True):
        meter, unit = (name, "") if name.lower() in known else split(name)
        if (number := known.get(meter.lower())) is None:
            unknown.append(name)
            continue
        if number in found:
            raise BadFileError(f"{source}: column {meter} appears twice; keep one")
        if name not in stated:
            if unit and bracketed(name)[0] == name:
                guessed.append(f"{name!r} is read as {meter} in {unit}")
            elif not unit and is_foreign(bracketed(name)[1]):
                guessed.append(f"{name!r} is a meter's whole name, and is not converted")
            values = values / base_of(unit)[1] if unit else values
        elif unit and base_of(unit) != base_of(stated[name]):
            raise BadFileError(
                f"{source}: column {name!r} is also stated in {stated[name]!r}; keep one unit"
            )
        unit = stated.get(name, unit)
        found[number] = _converted(values, unit, model, number, source) if unit else values
    if unknown:
        raise ModelMismatchError(
            f"{source}: unknown meter {listing(map(repr, unknown))}; add it to the meter list "
            "(and fit again), or remove its readings"
        )
    if guessed:
        warnings.warn(f"{source}: column {listing(guessed, 3)}", InputWarning, stacklevel=2)
    return found


def _converted(
    values: Floats, unit: str, model: MeasurementModel, number: int, source: str
) -> Floats:
    meters, grid, base = model.meters, model.grid, base_of(unit)[0]
    said = f"{source}: meter {meters.name[number]} is stated in {unit!r}"
    factors, fitting = _FITTING[meters.quantity[number]]
    if base not in factors:
        raise BadFileError(
            f"{said}, and measures {meters.quantity[number]}; give it in {fitting}, or correct "
            "the meter list"
        )
    if base != "kV":
        return values * factors[base]
    if not len(grid.node_kv):
        raise ModelMismatchError(
            f"{said}, and this prior was saved without the buses' nominal voltages; fit it again, "
            "or give the readings in pu"
        )
    nominal = grid.node_kv[grid.bus_node[grid.buses == meters.element[number]]]
    if not len(nominal):
        message = f"{said}, at a bus that is not supplied in the grid's file; taken as silent"
        warnings.warn(message, InputWarning, stacklevel=2)
        return np.full_like(values, np.nan)
    if not nominal[0] > 0:
        raise ModelMismatchError(
            f"{said}, and the grid's file gives bus {meters.element[number]} no nominal voltage; "
            "add it there, or give the readings in pu"
        )
    values = values / nominal[0]
    live = values[values > 0]
    # Not an error: one false meter must not stop the estimate.
    if len(live) and not _PLAUSIBLE[0] < np.median(live) < _PLAUSIBLE[1]:
        warnings.warn(
            f"{said}, and reads {np.median(live):.3g} pu of its bus's {nominal[0]:g} kV; check the "
            "unit, and that the voltage is between phases",
            InputWarning,
            stacklevel=2,
        )
    return values
