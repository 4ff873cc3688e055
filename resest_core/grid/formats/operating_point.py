"""Leave a network so that a plain `runpp` solves it.

A case for optimal power flow stores any dispatch within its limits, and many have no power flow.
Estimation needs the admittances; the base case is only where it starts.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower

from resest_core.grid.compiling.solution import START, in_service

_LOAD_LEVELS = (1.0, 0.7, 0.4, 0.1)  # round choices, as are the options
_PATIENT = {"max_iteration": 30, "tolerance_mva": 1e-6}  # tiny impedances round badly
_COLLAPSED = 0.5  # per unit: below it, Newton's method has found the lower, unstable solution


def settle(net: Any) -> list[str]:
    """Set the options of `net` that make it converge. `res_bus` holds a start, and then the result.

    If the stored dispatch has no power flow, another takes its place, and a note says so. If none
    is found, the network stays as it was.
    """
    stored = net.res_bus
    if _solves(net, stored):
        return []
    given = {table: net[table].copy() for table in ("load", "sgen", "gen")}
    for level in _LOAD_LEVELS:
        if _rebalanced(net, level):
            loads = "" if level == 1 else f", with the loads at {level:.0%} of the file's"
            return [
                "no power flow is found for the file's own dispatch, so in the base case the "
                f"generators share the load and the losses{loads}; the admittances are the file's"
            ]
        net.update({table: rows.copy() for table, rows in given.items()})
    net["res_bus"] = stored
    return []


def _solves(net: Any, start: Any) -> bool:
    for options in _starts(start):
        net["res_bus"] = start.copy()
        if _converges(net, **options):
            net.user_pf_options.update(options)
            if options.get("init") == "results":  # columns outlast saving and switching
                net.bus[START] = net.res_bus[["vm_pu", "va_degree"]].loc[net.bus.index].to_numpy()
            return True
    return False


def _starts(start: Any) -> Iterator[dict[str, Any]]:
    yield {}
    yield _PATIENT
    if start.vm_pu.nunique() > 1:
        yield _PATIENT | {"init": "results"}
    yield _PATIENT | {"init": "flat"}


def _rebalanced(net: Any, level: float) -> bool:
    """Scale the generators to the load, and let them all take up the losses."""
    for table in ("load", "sgen"):
        net[table]["scaling"] = level
    generators, slacks = in_service(net, "gen"), in_service(net, "ext_grid")
    output = generators.p_mw.clip(lower=0)
    if not output.sum() > 0:
        return _solves(net, net.res_bus[:0])
    demand = level * (in_service(net, "load").p_mw.sum() - in_service(net, "sgen").p_mw.sum())
    share = output / (output.sum() + len(slacks) * output.mean())  # a slack counts as an average
    net.gen.loc[share.index, "p_mw"] = share * demand
    weights = net.gen.slack_weight.copy(), net.ext_grid.slack_weight.copy()
    net.gen.loc[share.index, "slack_weight"] = share
    net.ext_grid["slack_weight"] = (1 - share.sum()) / len(slacks)
    shared = any(
        _converges(net, distributed_slack=True, init=start, **_PATIENT) for start in ("dc", "flat")
    )
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = weights
    if shared:
        net.gen.loc[share.index, "p_mw"] = net.res_gen.p_mw[share.index]
    return _solves(net, net.res_bus.copy() if shared else net.res_bus[:0])


def _converges(net: Any, **options: Any) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            pandapower.runpp(net, numba=False, lightsim2grid=False, **options)
    except Exception:  # a start from a DC power flow divides by each reactance, for one
        return False
    return bool(net.res_bus.vm_pu.min() > _COLLAPSED)
