"""Compile a pandapower network into a `Grid`."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import pandapower.topology
from pandapower.pypower.idx_bus import BASE_KV

from resest_core.array_types import Floats, Ints
from resest_core.errors import InputError
from resest_core.grid.compiling.ends import branch_ends
from resest_core.grid.compiling.names import own_names
from resest_core.grid.compiling.solution import (
    EQUIVALENTS,
    NothingSuppliedError,
    empty_network,
    in_service,
    slack_buses,
    solved_copy,
    with_injections,
)
from resest_core.grid.grid import PQ, PV, SLACK, Grid, references, tidy
from resest_core.grid.network import INJECTING, Network


def named_network(name: str) -> Any:
    """One of the networks that ship with pandapower, such as `case14`."""
    make = None if name.startswith("_") else getattr(pandapower.networks, name, None)
    net = None
    if callable(make) and make.__module__.startswith("pandapower.networks"):
        try:
            with warnings.catch_warnings(action="ignore"):
                net = make()
        except TypeError:  # not a network, but a function that wants arguments
            pass
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(
            f"grid {name!r} is neither a file nor one of pandapower's networks: give a name such "
            "as case14, case30 or case118, or the path of a grid file"
        )
    return net


def compile_grid(net: Any) -> Grid:
    """Solve the base case of `net`, which is left untouched, and keep what estimation needs."""
    given, solved = net, solved_copy(net)
    net = with_injections(solved)
    case = net._ppc["internal"]
    n_nodes = len(case["V"])
    lookup = net._pd2ppc_lookups["bus"]
    supplied = net.res_bus.vm_pu.reindex(net.bus.index).notna().to_numpy()
    buses = np.sort(net.bus.index.to_numpy(np.int64)[supplied])
    node_type = np.full(n_nodes, PQ)
    node_type[case["pv"]] = PV
    node_type[case["ref"]] = SLACK

    def connected(table: str) -> Any:
        rows = in_service(solved, table)
        return rows[rows.bus.isin(buses)]

    loads = connected("load").sort_values("bus", kind="stable")
    sources = [connected("gen"), connected("sgen")]
    links = in_service(solved, "dcline")
    injecting = [*(connected(table).bus for table in INJECTING), links.from_bus, links.to_bus]
    ends, dead = branch_ends(net)
    dead = [f"bus {bus}" for bus in net.bus.index[~supplied]] + dead
    node_kv = np.array(case["bus"][:, BASE_KV].real, dtype=float)
    if "vn_kv_assumed" in net.bus:  # the file gave none
        node_kv[lookup[buses[net.bus.vn_kv_assumed[buses].eq(True)]]] = np.nan
    admittance = tidy(case["Ybus"])
    return Grid(
        base_mva=float(net.sn_mva),
        buses=buses,
        bus_node=lookup[buses].astype(np.int64),
        bus_injects=np.isin(buses, np.concatenate(injecting)),
        bus_position=_positions(net, buses),
        admittance=admittance,
        shunt=(case["bus"][:, 4] + 1j * case["bus"][:, 5]) / net.sn_mva,
        node_type=node_type,
        reference=references(admittance, node_type),
        base_voltage=np.array(case["V"]),
        dead=np.array(dead, dtype=str),
        load_node=lookup[loads.bus.to_numpy(np.int64)].astype(np.int64),
        load_power=((loads.p_mw + 1j * loads.q_mvar) * loads.scaling).to_numpy(complex)
        / net.sn_mva,
        source_node=np.concatenate([lookup[s.bus.to_numpy(np.int64)] for s in sources]),
        source_power=np.concatenate([(s.p_mw * s.scaling).to_numpy(float) for s in sources])
        / net.sn_mva,
        network=_network(given, solved).to_json(),
        node_kv=node_kv,
        **ends,
        **own_names(given),
    )


def _network(given: Any, solved: Any) -> Network:
    """An equivalent's power is a result, so its table gets the base case's."""
    network = Network.of(given)
    for table in EQUIVALENTS:
        if len(given[table]):
            taken = solved[f"res_{table}"].reindex(columns=["p_mw", "q_mvar"])
            network.tables[table] = given[table].assign(p_mw=taken.p_mw, q_mvar=taken.q_mvar)
    return network


def compile_network(network: Network, load_levels: Sequence[float]) -> Grid | Ints:
    """The grid, with its base case at the first of `load_levels` that has a power flow.

    If no branch is supplied, the result is just the buses that are.
    """
    net = empty_network(**network.tables, sn_mva=network.sn_mva, f_hz=network.f_hz)
    net["user_pf_options"] = network.options
    for level in load_levels:
        for kind in ("load", "sgen", "gen", "storage", "motor"):
            net[kind] = network.tables[kind].assign(scaling=network.tables[kind].scaling * level)
        try:
            grid = compile_grid(net)
        except NothingSuppliedError:
            cut_off = pandapower.topology.unsupplied_buses(net, slacks=slack_buses(net))
            return np.setdiff1d(net.bus.index[net.bus.in_service.astype(bool)], list(cut_off))
        except InputError as error:
            cause = error.__cause__
        else:
            return grid if level == 1 else replace(grid, network=network.to_json())
    raise InputError(f"the grid has no power flow ({type(cause).__name__}: {cause})")


def _positions(net: Any, buses: Ints) -> Floats:
    positions = np.full((len(buses), 2), np.nan)
    for row, geo in enumerate(net.bus.geo.loc[buses].tolist() if "geo" in net.bus else ()):
        try:
            positions[row] = json.loads(geo)["coordinates"][:2]
        except (KeyError, TypeError, ValueError):
            continue  # only the report's diagram wants them, and it can lay the buses out itself
    return positions
