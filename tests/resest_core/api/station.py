"""IEEE 14 with switchgear, and its readings from pandapower alone."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import resest_core as rs
from tests.exports import meter_table, read_off, voltages

HOURS = pd.date_range("2024-03-04", periods=200, freq="h", tz="UTC", name="time")
NOW = HOURS[160]
COLUMNS = ["time", "element_type", "element", "attribute", "value"]


@cache
def _network():
    net = pn.case14()
    twin, far, spare, end = (pp.create_bus(net, net.bus.vn_kv[at]) for at in (3, 12, 13, 13))
    net.line.loc[net.line.query("from_bus == 1 and to_bus == 3").index, "to_bus"] = twin
    pp.create_switch(net, 3, twin, "b")  # 0, closed
    pp.create_switch(net, 12, far, "b", closed=False)  # 1
    pp.create_switch(net, net.line.from_bus[4], 4, "l")  # 2
    pp.create_switch(net, net.trafo.hv_bus[1], 1, "t")  # 3
    for start, stop, on in ((11, far, True), (13, spare, False), (13, end, True)):  # 15, 16, 17
        like = net.line.loc[10]
        pp.create_line_from_parameters(
            net, start, stop, 1, like.r_ohm_per_km, like.x_ohm_per_km, 0, 1, in_service=on
        )
    for bus, mw in ((twin, 25), (far, 4), (spare, 3), (end, 2), (8, 10)):  # 11 to 15
        pp.create_load(net, bus, mw, mw / 4)
    pp.create_sgen(net, 9, 6, in_service=False)
    net.shunt["max_step"] = 2
    net.trafo.loc[0, ["tap_min", "tap_max"]] = -3, 3
    return net


def network(changes=(), hour=None):
    """Solved, with the loads of an hour."""
    net = copy.deepcopy(_network())
    for kind, element, attribute, value in changes:
        net[kind].loc[element, attribute] = value
    if hour is not None:
        rng, level = np.random.default_rng(hour.value), 0.8 + 0.1 * np.sin(hour.hour * np.pi / 12)
        for kind in ("load", "gen", "sgen"):
            net[kind]["scaling"] = level * rng.normal(1, 0.03, len(net[kind]))
    pp.runpp(net, numba=False)
    return net


@cache
def meters():
    table = meter_table(_network()).query("side not in ('to', 'lv')").reset_index(drop=True)
    return table.assign(std_dev=np.where(table.measurement_type == "v", 0.002, 0.2))


@cache
def snapshot(changes, hour):
    """Exact readings, and each bus's voltage."""
    net = network(changes, hour)
    return np.nan_to_num(read_off(net, meters())), voltages(net.res_bus)


def readings(changes, hours, noise=1.0):
    """`changes` has those that stand at each hour."""
    exact, truth = map(np.array, zip(*map(snapshot, changes, hours), strict=True))
    exact += noise * np.random.default_rng(0).normal(0, meters().std_dev, exact.shape)
    return pd.DataFrame(exact, pd.DatetimeIndex(hours, name="time"), meters().meter), truth


def history(changes_at=lambda hour: (), period=48):
    """Five days. The loads repeat after `period` hours, which spares power flows."""
    hours = HOURS[:120]
    solved = [HOURS[k % period] for k in range(len(hours))]
    return readings([changes_at(hour) for hour in hours], solved)[0].set_axis(hours)


@cache
def prior():
    return rs.fit_prior(network(), meters(), history())


def switching(changes, time=NOW):
    return pd.DataFrame([(time, *change) for change in changes], columns=COLUMNS)


def estimated(found):
    """(times, buses), with a column for every bus of the network."""
    table = found.states.pivot(index="time", columns="bus", values=["vm_pu", "va_degree"])
    voltage = table.vm_pu * np.exp(1j * np.radians(table.va_degree))
    return voltage.reindex(columns=_network().bus.index).to_numpy()
