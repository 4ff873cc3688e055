"""The loads, shunts, sources and slacks of a PSS/E or CGMES model."""

from typing import Any

import numpy as np
import pandapower
import pandas as pd

from resest_core.errors import BadFileError
from resest_core.grid.formats.powsybl import library

# A source injects p and q, or holds the `target` bus at `target_v` in kV.
_SOURCE = ["name", "bus", "connected", "p", "q", "holds", "target", "target_v", "min_q", "max_q"]


def add_injections(net: Any, network: Any, buses: pd.DataFrame, boundary: pd.DataFrame) -> None:
    """`buses` has pypowsybl's buses with `number` and `swing`; `boundary` its boundary lines."""

    def placed(kind: str) -> pd.DataFrame:
        table = getattr(network, f"get_{kind}")(all_attributes=True)
        return table.assign(
            bus=buses.number[table.bus_breaker_bus_id].to_numpy(),
            name=[(name or label).strip() for label, name in table.name.items()],
        )

    loose = boundary[~boundary.paired.astype(bool)].assign(bus=boundary.far)
    for loads in (placed("loads"), loose):
        pandapower.create_loads(net, *_columns(loads, "bus p0 q0"), **_labels(loads))
    shunts = placed("shunt_compensators")
    mva = (shunts.g - 1j * shunts.b).to_numpy(complex) * net.bus.vn_kv[shunts.bus].to_numpy() ** 2
    pandapower.create_shunts(net, shunts.bus.to_numpy(), mva.imag, mva.real, **_labels(shunts))

    classic, forced = placed("lcc_converter_stations"), placed("vsc_converter_stations")
    taken = _converter_powers(network, pd.concat([classic.loss_factor, forced.loss_factor]))
    for row in classic.itertuples():
        power = taken.get(row.Index, 0.0)
        reactive = abs(power * np.tan(np.arccos(row.power_factor)))
        pandapower.create_ward(net, row.bus, power, reactive, 0, 0, row.name, row.connected)
    generators, compensators = placed("generators"), placed("static_var_compensators")
    regulating = compensators.regulating.astype(bool)
    far = network.get_boundary_lines_generation().join(loose, how="inner", rsuffix="_line")
    sources = [
        generators,
        far,
        placed("batteries"),
        forced.assign(target_p=[-taken.get(station, 0.0) for station in forced.index]),
        compensators.assign(
            voltage_regulator_on=regulating & (compensators.regulation_mode == "VOLTAGE"),
            target_q=-compensators.target_q.where(regulating, 0.0),
        ),
    ]
    table = pd.concat(
        [_as_sources(one) for one in sources if len(one)] or [_as_sources(generators)]
    )
    _add_sources(net, network, buses, table)


def _columns(table: pd.DataFrame, names: str) -> list[np.ndarray]:
    return [table[name].to_numpy() for name in names.split()]


def _labels(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {"name": table.name.to_numpy(), "in_service": table.connected.to_numpy(bool)}


def _converter_powers(network: Any, loss_percent: pd.Series) -> dict[str, float]:
    """The MW that each end of a DC line takes from its bus."""
    taken = {}
    for link in network.get_hvdc_lines().itertuples():
        ends = link.converter_station1_id, link.converter_station2_id
        rectifier, inverter = ends if link.converters_mode.startswith("SIDE_1_RECT") else ends[::-1]
        if link.connected1 and link.connected2:
            direct = link.target_p * (1 - loss_percent[rectifier] / 100)
            direct -= link.r * (direct / link.nominal_v) ** 2
            taken[rectifier] = link.target_p
            taken[inverter] = -direct * (1 - loss_percent[inverter] / 100)
    return taken


def _as_sources(table: pd.DataFrame) -> pd.DataFrame:
    names = {"target_p": "p", "target_q": "q", "voltage_regulator_on": "holds"}
    names["regulated_bus_breaker_bus_id"] = "target"
    table = table.drop(columns=["p", "q"], errors="ignore").rename(columns=names)
    table = table.reindex(columns=_SOURCE).fillna({"p": 0.0, "q": 0.0})
    return table.assign(holds=table.holds.eq(True), connected=table.connected.eq(True))


def _add_sources(net: Any, network: Any, buses: pd.DataFrame, sources: pd.DataFrame) -> None:
    """The sources at buses that closed switches join hold one voltage: the first one's."""
    by_number = buses.set_index("number")
    node = sources.bus.map(by_number.bus_id.where(by_number.bus_id != "")).fillna(sources.bus)
    sources = sources.assign(node=node.astype(str))
    slacks = _slacks(network, buses, sources)  # before a power flow, which names its own
    sources["vm_pu"] = _held_voltages(net, network, buses, sources)
    running = sources[sources.holds & sources.connected]
    sources["vm_pu"] = sources.node.map(running.groupby("node").vm_pu.first()).fillna(sources.vm_pu)
    if slacks.empty:
        raise BadFileError("it has no generator in service; give the model its slack")
    for label in slacks.index:
        row = sources.loc[label]
        stored = by_number.loc[row.bus]
        vm_pu = row.vm_pu if row.node in set(running.node) else stored.v_mag / stored.kv
        angle = np.nan_to_num(stored.v_angle)
        pandapower.create_ext_grid(net, row.bus, vm_pu if vm_pu > 0 else 1.0, angle, row["name"])
    net.ext_grid["assumed"] = slacks.to_numpy()
    rest = sources.drop(index=slacks.index)
    holding, other = rest[rest.holds], rest[~rest.holds]
    limits = dict(zip(("min_q_mvar", "max_q_mvar"), _columns(holding, "min_q max_q"), strict=True))
    pandapower.create_gens(net, *_columns(holding, "bus p vm_pu"), **limits, **_labels(holding))
    pandapower.create_sgens(net, *_columns(other, "bus p q"), **_labels(other))


def _held_voltages(net: Any, network: Any, buses: pd.DataFrame, sources: pd.DataFrame) -> pd.Series:
    """At each source's own bus, in per unit.

    pandapower's generators cannot hold another bus. One that does holds its own at the voltage
    which pypowsybl's power flow gives it, or else at the one in the file.
    """
    own_kv = sources.bus.map(net.bus.vn_kv)
    held = sources.target_v / sources.target.map(buses.kv).fillna(own_kv)
    target = sources.target.map(buses.bus_id)
    remote = sources.holds & sources.connected & target.notna() & (target != sources.node)
    if remote.any():
        flow = library().loadflow
        options = flow.Parameters(
            flow.VoltageInitMode.DC_VALUES, use_reactive_limits=False, distributed_slack=False
        )
        kv = buses.set_index("number").v_mag
        if flow.run_ac(network, options)[0].status == flow.ComponentStatus.CONVERGED:
            solved = network.get_bus_breaker_view_buses().v_mag
            kv = solved.set_axis(buses.number[solved.index]).fillna(kv)
        held[remote] = (sources.bus.map(kv) / own_kv).fillna(held)[remote]
    return held


def _slacks(network: Any, buses: pd.DataFrame, sources: pd.DataFrame) -> pd.Series:
    """A source in each island: at the file's swing bus, or of its first reference priority.

    Where the file names none, it is one that holds a voltage: at a stored angle of zero, or else
    the largest. The result says of each whether it was chosen in that way.
    """
    priority = network.get_extensions("referencePriorities").priority
    at = buses.set_index("number").reindex(sources.bus).set_axis(sources.index)
    order = {
        "elsewhere": ~at.swing.eq(True),
        "priority": priority[priority > 0].reindex(sources.index),
        "passive": ~sources.holds,
        "turned": at.v_angle != 0,
        "small": -sources.p,
    }
    ranked = sources.assign(island=at.synchronous_component, **order)
    ranked = ranked[ranked.connected & (ranked.island >= 0)]
    able = ~ranked.elsewhere | ranked.priority.notna() | ranked.holds
    ranked = (ranked[able] if able.any() else ranked).sort_values(list(order), kind="stable")
    # Each swing bus of PSS/E is a slack, even where an island has several.
    chosen = ~ranked.island.duplicated() | (~ranked.elsewhere & ~ranked.node.duplicated())
    return (ranked.elsewhere & ranked.priority.isna())[chosen]
