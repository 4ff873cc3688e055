"""A PSS/E or CGMES model, as pypowsybl holds it, as a pandapower network."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from resest_core.errors import BadFileError, listing
from resest_core.grid.compiling.solution import MAX_BUS_INDEX, check_size, empty_network
from resest_core.grid.formats.branches import add_branches
from resest_core.grid.formats.injections import add_injections

_BASE_MVA = 100.0  # pypowsybl's units are physical, so any base will do
_LEAST_REACTANCE = 1e-6  # per unit, for a branch with no impedance; a round choice


def to_net(network: Any, references: list[str]) -> Any:
    """`res_bus` holds the file's voltages, as a starting point."""
    for kind in ("voltage_source_converters", "dc_lines"):
        if len(found := getattr(network, f"get_{kind}")()):
            raise BadFileError(f"it has a detailed DC grid ({listing(found.index, 3)}); remove it")
    net, psse = empty_network(sn_mva=_BASE_MVA), network.source_format == "PSS/E"
    buses = _add_buses(net, network, psse)
    switches = network.get_switches(all_attributes=True)
    for row in switches.itertuples():
        ends = row.bus_breaker_bus1_id, row.bus_breaker_bus2_id
        if all(end in buses.index for end in ends) and ends[0] != ends[1]:
            first, second = buses.number[list(ends)]
            pandapower.create_switch(net, first, second, "b", not row.open, name=row.name)
    boundary = network.get_boundary_lines(all_attributes=True)
    boundary = boundary.assign(far=_add_boundary_buses(net, boundary, buses))
    branches = pd.concat(
        [
            _lines(net, network.get_lines(all_attributes=True), buses),
            _trafos(net, network.get_2_windings_transformers(all_attributes=True), buses),
            _boundary_lines(net, boundary, buses),
        ]
    )
    branches["origin_id"] = branches.index.str.strip()
    if psse:  # "L-101-102-1 " is PSS/E's own from, to and circuit
        branches["origin_id"] = branches.origin_id.str.replace(r"^[LT]-| ", "", regex=True)
    else:
        branches = branches.iloc[_natural_order(branches.name, branches.index)]
    branches["name"] = branches.name.str.strip()
    branches["x"] = branches.x.where((branches.r != 0) | (branches.x != 0), _LEAST_REACTANCE)
    add_branches(net, branches.assign(rating_mva=0.0), branches.is_trafo.to_numpy(bool))
    swing = [*network.get_extensions("slackTerminal").bus_id, *buses.bus_id.reindex(references)]
    add_injections(net, network, buses.assign(swing=buses.bus_id.isin(swing)), boundary)
    stored = buses.set_index("number").reindex(net.bus.index)
    net["res_bus"] = pd.DataFrame({"vm_pu": stored.v_mag / stored.kv, "va_degree": stored.v_angle})
    return net


def _add_buses(net: Any, network: Any, psse: bool) -> pd.DataFrame:
    """A bus's index is its own number, if it has one. The others follow in order of name."""
    buses = network.get_bus_breaker_view_buses(all_attributes=True)
    check_size(len(buses))
    buses["kv"] = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    buses["name"] = buses.name.str.strip()
    buses["origin"] = (
        buses.index.str.replace(r"^B(?=\d+$)", "", regex=True) if psse else buses.index
    )
    buses = buses.iloc[_natural_order(buses.name, buses.index)]
    own = [
        int(text) if re.fullmatch("[0-9]{1,9}", text) and int(text) < MAX_BUS_INDEX // 2 else -1
        for text in (buses.origin if psse else buses.name)
    ]
    counts, spare = Counter(own), iter(range(max(own, default=-1) + 1, MAX_BUS_INDEX))
    numbers = [number if number >= 0 and counts[number] == 1 else next(spare) for number in own]
    buses = buses.assign(number=numbers).sort_values("number")
    pandapower.create_buses(
        net,
        len(buses),
        buses.kv.to_numpy(),
        index=buses.number.to_numpy(),
        name=buses.name.where(buses.name != "", buses.origin).to_numpy(),
        origin_id=buses.origin.to_numpy(),
    )
    net.bus["vn_kv_assumed"] = psse & (net.bus.vn_kv == 1)  # pypowsybl's stand-in for none
    return buses


def _natural_order(names: pd.Series, identifiers: pd.Index) -> list[int]:
    """So that indices do not depend on the order of a model's files, and 2 comes before 10."""
    keys = [
        re.sub(r"\d+", lambda digits: digits.group().zfill(12), f"{name}\0{identifier}")
        for name, identifier in zip(names, identifiers, strict=True)
    ]
    return sorted(range(len(keys)), key=keys.__getitem__)


def _new_bus(net: Any, kv: float, name: str, origin: str = "") -> int:
    return int(pandapower.create_bus(net, kv, name, origin_id=origin, vn_kv_assumed=False))


def _add_boundary_buses(net: Any, boundary: pd.DataFrame, buses: pd.DataFrame) -> list[int]:
    """The far end of each line to the model's boundary. The halves of a tie line share one."""
    made: dict[str, int] = {}
    keys = boundary.tie_line_id.where(boundary.paired, boundary.index)
    for key, row in sorted(zip(keys, boundary.itertuples(), strict=True), key=lambda k: k[0]):
        if key not in made:
            name = row.pairing_key or f"boundary of {row.name or row.Index}"
            made[key] = _new_bus(net, buses.kv[row.bus_breaker_bus_id], name)
    return [made[key] for key in keys]


def _ends(net: Any, table: pd.DataFrame, buses: pd.DataFrame, far: Any = None) -> pd.DataFrame:
    """A branch that is open at one end only has a bus of its own there, behind an open switch."""
    sides = ("1", "2") if far is None else ("",)
    ends = pd.DataFrame({"name": table.name, "to_bus": far}, table.index)
    ends["in_service"] = table[[f"connected{side}" for side in sides]].any(axis=1)
    for column, side in zip(("from_bus", "to_bus"), sides, strict=False):
        ends[column] = buses.number[table[f"bus_breaker_bus{side}_id"]].to_numpy()
        for label in table.index[ends.in_service & ~table[f"connected{side}"]]:
            bus, name = ends.at[label, column], f"open end of {table.name[label] or label}"
            ends.at[label, column] = _new_bus(net, net.bus.vn_kv[bus], name)
            pandapower.create_switch(net, bus, ends.at[label, column], "b", False, name=name)
    ends = ends.astype({"from_bus": np.int64, "to_bus": np.int64, "in_service": bool})
    kv = {f"{end}_kv": net.bus.vn_kv[ends[f"{end}_bus"]].to_numpy() for end in ("from", "to")}
    return ends.assign(ratio=1.0, shift=0.0, is_trafo=False, **kv)


def _in_per_unit(ends: pd.DataFrame, ohms: Any, first: Any, second: Any) -> pd.DataFrame:
    """A line in ohms and siemens. Unequal bases at its ends become a part of its shunts."""
    near, far = ends.from_kv, ends.to_kv
    series = ohms * _BASE_MVA / (near * far)
    unequal = (near - far) / series.where(series != 0, 1j * _LEAST_REACTANCE)
    return ends.assign(
        r=np.real(series),
        x=np.imag(series),
        y_from=first * near**2 / _BASE_MVA + unequal / far,
        y_to=second * far**2 / _BASE_MVA - unequal / near,
    )


def _lines(net: Any, lines: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    shunts = lines.g1 + 1j * lines.b1, lines.g2 + 1j * lines.b2
    return _in_per_unit(_ends(net, lines, buses), lines.r + 1j * lines.x, *shunts)


def _boundary_lines(net: Any, lines: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    ends = _ends(net, lines, buses, lines.far)
    return _in_per_unit(ends, lines.r + 1j * lines.x, lines.g + 1j * lines.b, 0j)


def _trafos(net: Any, trafos: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """pypowsybl has the ratio ρ exp(jα), then the magnetising admittance, then the impedance."""
    ends = _ends(net, trafos, buses)
    ohms = ends.to_kv**2 / _BASE_MVA
    return ends.assign(
        is_trafo=True,
        ratio=ends.to_kv / ends.from_kv / trafos.rho,
        shift=-trafos.alpha,
        r=trafos.r_at_current_tap / ohms,
        x=trafos.x_at_current_tap / ohms,
        y_from=(trafos.g_at_current_tap + 1j * trafos.b_at_current_tap) * ohms,
        y_to=0j,
    )
