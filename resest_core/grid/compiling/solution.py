"""Solve a pandapower network's base case, or say why it cannot be used."""

import copy
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandapower

from resest_core.errors import InputError, listing

# Their admittance or injection is set by a control law that the meters do not reveal.
UNSUPPORTED = (
    *("tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "source_dc", "load_dc", "asymmetric_load", "asymmetric_sgen"),
)
# pandapower models these with admittances and nodes of their own. Here they only inject.
EQUIVALENTS = ("xward", "svc", "ssc")
START = ["start_vm_pu", "start_va_degree"]  # in `net.bus`, where a flat start does not converge
MAX_BUSES = 15_000  # a round choice, above the largest grid that is measured
MAX_BUS_INDEX = 10**8  # pandapower makes an array as long as the largest; a round choice


class NothingSuppliedError(InputError):
    """The network has no slack, or no branch that leads away from one."""


class NoPowerFlowError(InputError):
    """The network is well formed, but Newton's method finds no solution."""


def empty_network(**values: Any) -> Any:
    """A copy takes a tenth of the time that pandapower needs to make one."""
    net = copy.deepcopy(_blank())
    net.update(values)
    return net


@cache
def _blank() -> Any:
    return pandapower.create_empty_network()


def slack_buses(net: Any) -> set[int]:
    grids, generators = in_service(net, "ext_grid"), in_service(net, "gen")
    slacks = {*grids.bus, *generators.bus[generators.slack.astype(bool)]}
    return slacks - set(net.bus.index[~net.bus.in_service.astype(bool)])


def in_service(net: Any, table: str) -> Any:
    return net[table][net[table].in_service.astype(bool)]


def check_size(n_buses: int) -> None:
    if n_buses > MAX_BUSES:
        raise InputError(
            f"the grid has {n_buses} buses and the limit is {MAX_BUSES}: reduce it, for example "
            "with pandapower.grid_equivalents"
        )


def solved_copy(net: Any) -> Any:
    """A copy of `net` with its power flow solved, or the reason that there is none."""
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"the grid must be a pandapower network, not {type(net).__name__}")
    for table in UNSUPPORTED:
        if table in net and len(live := in_service(net, table).index):
            raise InputError(
                f"the grid has {table} {listing(live)} in service, and {table} is not supported: "
                "take it out of service, or put loads or generators in its place"
            )
    check_size(len(net.bus))
    if len(wild := [bus for bus in net.bus.index if not 0 <= bus <= MAX_BUS_INDEX]):
        raise InputError(
            f"the grid has bus {listing(wild)}, and an index runs from 0 to {MAX_BUS_INDEX:,}: "
            "number the buses again"
        )
    if not slack_buses(net):
        raise NothingSuppliedError(
            "the grid has no slack bus: add an ext_grid, or set slack=True on a gen"
        )
    net = copy.deepcopy(net)
    if set(START) <= set(net.bus):
        start = net.bus[START].astype(float).set_axis(["vm_pu", "va_degree"], axis=1)
        net["res_bus"] = start.fillna({"vm_pu": 1.0, "va_degree": 0.0})
    _solve(net)
    if "V" not in net._ppc["internal"]:
        raise NothingSuppliedError(
            "the grid supplies no bus but the slack: close a switch or add a line"
        )
    return net


def with_injections(solved: Any) -> Any:
    """`solved`, with what they inject in place of its `EQUIVALENTS`. The voltages are the same.

    A compensator that controls its voltage holds it, as a generator does.
    """
    if not any(len(in_service(solved, table)) for table in EQUIVALENTS):
        return solved
    net, voltage = copy.deepcopy(solved), solved.res_bus.vm_pu.dropna()
    for table in EQUIVALENTS:
        for index, element in in_service(solved, table).iterrows():
            if element.bus not in voltage.index:
                continue
            if table != "xward" and element.controllable:
                pandapower.create_gen(net, element.bus, 0.0, voltage[element.bus])
            else:
                taken = solved[f"res_{table}"].loc[index]
                pandapower.create_ward(net, element.bus, taken.get("p_mw", 0), taken.q_mvar, 0, 0)
        net[table] = net[table][:0]
    net.user_pf_options = {k: v for k, v in net.user_pf_options.items() if "init" not in k}
    _solve(net, init="results")
    return net


def _solve(net: Any, **start: Any) -> None:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            _iterate(net, start)
    except Exception as error:  # pandapower reports a malformed table with any kind of exception
        diverged = isinstance(error, pandapower.LoadflowNotConverged)
        raise (NoPowerFlowError if diverged else InputError)(
            f"the grid's base case has no power flow ({type(error).__name__}: {error}): fix it "
            "until pandapower.runpp(net) converges; pandapower.diagnostic(net) finds most causes"
        ) from error


def _iterate(net: Any, start: dict[str, Any]) -> None:
    # Very short lines round worse than the first tolerance. The second is the network's own.
    for last, tolerance_mva in enumerate((1e-10, 1e-8)):
        try:
            pandapower.runpp(
                net,
                calculate_voltage_angles=True,
                numba=False,  # compiling would cost more than it saves on one run
                lightsim2grid=False,
                max_iteration=50,
                tolerance_mva=tolerance_mva,
                **start,
            )
        except pandapower.LoadflowNotConverged:
            if last:
                raise
        else:
            return
