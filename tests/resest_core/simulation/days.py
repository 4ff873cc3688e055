"""Days of the twin on any network, with no lake, and pandapower's view of the same intervals."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn

from resest_core.grid.from_pandapower import compile_grid
from resest_core.measurement.model import MeasurementModel
from resest_core.simulation import twin
from resest_core.simulation.episode import AttackContext
from resest_core.simulation.scenarios import Scenario

MIDNIGHT = 1_517_461_200
OPTIONS = twin.TwinOptions(generation_drift=0, voltage_drift_pu=0)


def untidy():
    """IEEE 14 with what a real model has: gaps in its indices, dead and parallel elements."""
    net = pn.case14()
    net.line.loc[40] = net.line.loc[0]
    net.trafo.loc[9] = net.trafo.loc[0]
    net.trafo.loc[9, "shift_degree"] = 2.0
    net.line.loc[5, "in_service"] = net.gen.loc[2, "in_service"] = False
    net.line.loc[3, "parallel"] = 2
    pp.create_load(net, 4, 500, in_service=False)
    pp.create_load(net, 0, 200)
    pp.create_sgen(net, 9, 4, 1)
    pp.create_gen(net, 1, 15, net.gen.vm_pu[0])
    pp.create_storage(net, 1, 3, 10)
    joined, spur = (pp.create_bus(net, net.bus.vn_kv[2], index=index) for index in (30, 31))
    pp.create_switch(net, 2, joined, "b")
    net.load.loc[net.load.bus == 2, "bus"] = joined
    pp.create_line_from_parameters(net, 3, spur, 1, 2, 8, 0, 1, index=41)
    pp.create_load(net, spur, 2)
    return net


@cache
def network(name):
    return untidy() if name == "untidy" else getattr(pn, name)()


def twin_day(net, step=1800):
    model = twin.default_model(compile_grid(net), OPTIONS)
    seconds = MIDNIGHT + np.arange(0, 86400, step)
    levels = np.random.default_rng(0).uniform(0.8, 1.05, (len(seconds), 11))
    loads = twin.bus_loads(model.grid, seconds, levels * OPTIONS.reference_loads_mw, OPTIONS, 0)
    states = twin.true_states(model, seconds, loads, OPTIONS, 0)
    readings = model.to_channels(twin.noisy_readings(model, seconds, states, 0))
    earlier = np.roll(readings, 6 * 3600 // step, axis=0)
    predictions = [None] * len(seconds)
    return AttackContext(model, MIDNIGHT, seconds, states, loads, readings, earlier, predictions)


@cache
def day(name):
    return twin_day(network(name))


def play(context, text, seed=0):
    return Scenario.parse(text).apply(context, seed)


def trusting(context, trusted):
    meters = replace(context.model.meters, trusted=trusted)
    return replace(context, model=MeasurementModel(context.model.grid, meters))


def network_at(name, row):
    """The network with the loads and the generation of one interval."""
    net, context = copy.deepcopy(network(name)), day(name)
    live = net.load[net.load.in_service].sort_values("bus", kind="stable").index
    power = context.loads[row] * net.sn_mva
    level = power.real.sum() / net.load.p_mw[live].sum()
    net.load.loc[live, "p_mw"], net.load.loc[live, "q_mvar"] = power.real, power.imag
    net.gen["p_mw"] *= level
    net.sgen["p_mw"] *= level
    return net
