"""Compile a pandapower network into a `Grid`."""

import copy
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import pandapower.topology
import pandas as pd
from pandapower.pypower.idx_bus import BASE_KV

from resest_core.array_types import Arrays, Floats, Ints
from resest_core.errors import InputError, listing
from resest_core.grid.grid import PQ, PV, SIDES, SLACK, Grid, references
from resest_core.grid.network import BRANCHES, INJECTING, Network

# Their admittance or injection is set by a control law that the meters do not reveal.
UNSUPPORTED = (
    *("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "xward"),
    *("dcline", "bus_dc", "line_dc", "source_dc", "load_dc", "asymmetric_load", "asymmetric_sgen"),
)
MAX_NODES = 2000  # covariances and gain matrices are dense; a round choice


class _NothingSuppliedError(InputError):
    """The network has no slack, or no branch that leads away from one."""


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
            "as case14, case30 or case118, or the path of a .json, .m or .mat file"
        )
    return net


def compile_grid(net: Any) -> Grid:
    """Solve the base case of `net`, which is left untouched, and keep what estimation needs."""
    given, net = net, solved_copy(net)
    case = net._ppc["internal"]
    n_nodes = len(case["V"])
    lookup = net._pd2ppc_lookups["bus"]
    supplied = net.res_bus.vm_pu.reindex(net.bus.index).notna().to_numpy()
    buses = np.sort(net.bus.index.to_numpy(np.int64)[supplied])
    node_type = np.full(n_nodes, PQ)
    node_type[case["pv"]] = PV
    node_type[case["ref"]] = SLACK

    def connected(table: str) -> Any:
        rows = net[table]
        return rows[rows.in_service.astype(bool) & rows.bus.isin(buses)]

    loads = connected("load").sort_values("bus", kind="stable")
    sources = [connected("gen"), connected("sgen")]
    ends = _branch_ends(net)
    dead = [f"bus {bus}" for bus in net.bus.index[~supplied]] + ends.pop("dead")
    return Grid(
        base_mva=float(net.sn_mva),
        buses=buses,
        bus_node=lookup[buses].astype(np.int64),
        bus_injects=np.isin(buses, np.concatenate([connected(t).bus for t in INJECTING])),
        bus_position=_positions(net, buses),
        admittance=case["Ybus"].toarray(),
        shunt=(case["bus"][:, 4] + 1j * case["bus"][:, 5]) / net.sn_mva,
        node_type=node_type,
        reference=references(case["Ybus"], node_type),
        base_voltage=np.array(case["V"]),
        dead=np.array(dead, dtype=str),
        load_node=lookup[loads.bus.to_numpy(np.int64)].astype(np.int64),
        load_power=((loads.p_mw + 1j * loads.q_mvar) * loads.scaling).to_numpy(complex)
        / net.sn_mva,
        source_node=np.concatenate([lookup[s.bus.to_numpy(np.int64)] for s in sources]),
        source_power=np.concatenate([(s.p_mw * s.scaling).to_numpy(float) for s in sources])
        / net.sn_mva,
        network=Network.of(given).to_json(),
        node_kv=np.array(case["bus"][:, BASE_KV].real, dtype=float),
        **ends,
        **_own_names(given),
    )


def compile_network(network: Network, load_levels: Sequence[float]) -> Grid | Ints:
    """The grid, with its base case at the first of `load_levels` that has a power flow.

    If no branch is supplied, the result is just the buses that are.
    """
    net = copy.deepcopy(_empty_network())
    net.update(network.tables, sn_mva=network.sn_mva, f_hz=network.f_hz)
    net["user_pf_options"] = network.options
    for level in load_levels:
        for kind in ("load", "sgen", "gen", "storage", "motor"):
            net[kind] = network.tables[kind].assign(scaling=network.tables[kind].scaling * level)
        try:
            grid = compile_grid(net)
        except _NothingSuppliedError:
            cut_off = pandapower.topology.unsupplied_buses(net, slacks=_slack_buses(net))
            return np.setdiff1d(net.bus.index[net.bus.in_service.astype(bool)], list(cut_off))
        except InputError as error:
            cause = error.__cause__
        else:
            return grid if level == 1 else replace(grid, network=network.to_json())
    raise InputError(f"the grid has no power flow ({type(cause).__name__}: {cause})")


@cache
def _empty_network() -> Any:
    return pandapower.create_empty_network(add_stdtypes=False)


def _slack_buses(net: Any) -> set[int]:
    grids, generators = (
        net[kind][net[kind].in_service.astype(bool)] for kind in ("ext_grid", "gen")
    )
    slacks = {*grids.bus, *generators.bus[generators.slack.astype(bool)]}
    return slacks - set(net.bus.index[~net.bus.in_service.astype(bool)])


def solved_copy(net: Any) -> Any:
    """A copy of `net` with its power flow solved, or the reason that there is none."""
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"the grid must be a pandapower network, not {type(net).__name__}")
    for table in UNSUPPORTED:
        if table in net and len(live := net[table].index[net[table].in_service.astype(bool)]):
            raise InputError(
                f"the grid has {table} {listing(live)} in service, and {table} is not supported: "
                "take it out of service, or put loads or generators in its place"
            )
    if len(net.bus) > MAX_NODES:
        raise InputError(
            f"the grid has {len(net.bus)} buses and the limit is {MAX_NODES}: reduce it, for "
            "example with pandapower.grid_equivalents"
        )
    if not _slack_buses(net):
        raise _NothingSuppliedError(
            "the grid has no slack bus: add an ext_grid, or set slack=True on a gen"
        )
    net = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                _solve(net, 1e-10)
            except pandapower.LoadflowNotConverged:  # very short lines round worse than that
                _solve(net, 1e-8)
    except Exception as error:  # pandapower reports a malformed table with any kind of exception
        raise InputError(
            f"the grid's base case has no power flow ({type(error).__name__}: {error}): fix it "
            "until pandapower.runpp(net) converges; pandapower.diagnostic(net) finds most causes"
        ) from error
    if "V" not in net._ppc["internal"]:
        raise _NothingSuppliedError(
            "the grid supplies no bus but the slack: close a switch or add a line"
        )
    return net


def _solve(net: Any, tolerance_mva: float) -> None:
    pandapower.runpp(
        net,
        calculate_voltage_angles=True,
        numba=False,  # compiling would cost more than it saves on one run
        lightsim2grid=False,
        max_iteration=50,
        tolerance_mva=tolerance_mva,
    )


def _branch_ends(net: Any) -> Arrays:
    case = net._ppc["internal"]
    live = case["branch_is"]
    row_of = np.cumsum(live) - 1
    currents = (case["Yf"].toarray(), case["Yt"].toarray())
    ends, dead = [], []
    for table, sides in SIDES.items():
        first = net._pd2ppc_lookups["branch"].get(table, (0, 0))[0]
        for position, element in enumerate(net[table].index, first):
            if not live[position]:
                dead.append(f"{table} {element}")
                continue
            row = row_of[position]
            nodes = case["branch"][row, :2].real.astype(int)
            for side, current, node, other in zip(sides, currents, nodes, nodes[::-1], strict=True):
                # A branch between two buses of one node has all its admittance in one cell.
                own, mutual = current[row, [node, other]] / (2 if node == other else 1)
                ends.append((f"{table} {element} {side}", node, other, own, mutual))
    kinds = {"name": str, "node": np.int64, "other": np.int64, "own": complex, "mutual": complex}
    return {"dead": dead} | {
        f"end_{name}": np.array([end[column] for end in ends], dtype=kind)
        for column, (name, kind) in enumerate(kinds.items())
    }


def _own_names(net: Any) -> Arrays:
    """`read_grid` keeps a file's own numbers in the column `number`."""
    rows = [
        (f"{kind} {index}", *("" if pd.isna(cell) else str(cell).strip() for cell in cells))
        for kind in ("bus", *BRANCHES)
        for index, *cells in net[kind].reindex(columns=["number", "name"]).itertuples()
    ]
    columns = (np.array(column, dtype=str) for column in zip(*rows, strict=True))
    return dict(zip(("element", "element_number", "element_name"), columns, strict=True))


def _positions(net: Any, buses: Ints) -> Floats:
    positions = np.full((len(buses), 2), np.nan)
    for row, bus in enumerate(buses):
        try:
            positions[row] = json.loads(net.bus.geo[bus])["coordinates"][:2]
        except (AttributeError, KeyError, TypeError, ValueError):
            continue  # only the report's diagram wants them, and it can lay the buses out itself
    return positions
