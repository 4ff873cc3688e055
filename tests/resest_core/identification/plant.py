"""A grid as it really is, and its readings, for a model that says otherwise.

The real grid is a pandapower network of its own, so no error is planted in resest's terms.
"""

import copy
import warnings
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd

import resest_core as rs
from resest_core.grid.from_pandapower import compile_grid
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from tests.exports import COLUMNS, meter_table, voltages

PAST, NOW = 336, 48


def metered(net):
    """Everything, with noise of 1% of the base case's reading, and 0.002 pu for a voltage."""
    meters = meter_table(net)
    model = model_of(net, meters)
    power = np.maximum(0.2, 0.01 * np.abs(model.to_meters(model.base_values)))
    return meters.assign(std_dev=np.where(meters.measurement_type == "v", 0.002, power))


def model_of(net, meters):
    grid = compile_grid(net)
    return MeasurementModel(grid, parse_meters(meters, grid))


def run(nets, meters, seed=0, hours=PAST + NOW, which=None):
    """Hourly readings and true voltages. `which` picks each hour's network from `nets`."""
    nets = nets if isinstance(nets, list) else [nets]
    rng, models = np.random.default_rng(seed), [model_of(net, meters) for net in nets]
    times = pd.date_range("2024-03-01", periods=hours, freq="h", tz="UTC", name="time")
    grid, flow = models[0].grid, models[0].power_flow
    phases = rng.uniform(-0.6, 0.6, grid.n_nodes)[grid.state_node]
    level = 0.9 + 0.2 * np.sin(times.hour.to_numpy()[:, None] * np.pi / 12 + phases)
    level *= rng.normal(1, 0.04, (hours, 1)) * rng.normal(1, 0.03, level.shape)
    held = np.where(flow.quantity == "v", rng.normal(1, 0.002, level.shape), 1.0)
    setpoints = flow.base_setpoints * np.where(np.isin(flow.quantity, ("p", "q")), level, held)
    which = np.zeros(hours, dtype=int) if which is None else which(times)
    true, truth = np.zeros((hours, len(meters))), np.zeros((hours, len(grid.buses)), complex)
    for k, model in enumerate(models):
        states = model.power_flow.solve(setpoints[which == k])
        true[which == k] = model.to_meters(model.measure(states))
        truth[which == k] = grid.voltages(states)
    noise = meters.std_dev.to_numpy() * rng.standard_normal(true.shape)
    return SimpleNamespace(
        readings=pd.DataFrame(true + noise, times, meters.meter.tolist()), truth=truth
    )


def fit(net, meters, readings, **options):
    with warnings.catch_warnings(action="ignore", category=rs.InputWarning):
        return rs.fit_prior(net, meters, readings[:-NOW], **options)


def scores(prior, readings, truth, **options):
    """Of the last hours: the errors, also in standard deviations, and the alarms and flags."""
    with warnings.catch_warnings(action="ignore", category=rs.InputWarning):
        found = rs.estimate_series(prior, readings[-NOW:], **options)
    states, truth = found.states, truth[-NOW:].ravel()
    error = np.abs(voltages(states) - truth) / np.abs(truth)
    stated = np.hypot(states.vm_std_pu, np.radians(states.va_std_degree)).to_numpy()
    return SimpleNamespace(
        found=found,
        error=error.max(),
        magnitude=np.abs(states.vm_pu - np.abs(truth)).max(),
        sigmas=(error / stated).max(),
        alarms=found.alarms.alarm.mean(),
        flagged=found.detections.groupby("meter").flagged.mean(),
    )


def changed(net, table, element, **factors):
    net = copy.deepcopy(net)
    for column, factor in factors.items():
        net[table].loc[element, column] *= factor
    return net


def campus():
    """A 13.8 kV feeder with five buildings behind transformers, as its nameplates give it."""
    net = pp.create_empty_network()
    trunk = pp.create_buses(net, 6, 13.8)
    pp.create_ext_grid(net, trunk[0], 1.02)
    for k in range(5):
        pp.create_line_from_parameters(net, trunk[k], trunk[k + 1], 0.4, 0.25, 0.12, 250, 0.4)
        secondary, panel = pp.create_buses(net, 2, 0.48)
        pp.create_transformer_from_parameters(
            net, trunk[k + 1], secondary, 1.0, 13.8, 0.48, 1.0, 5.75, 0, 0, shift_degree=30
        )
        pp.create_line_from_parameters(net, secondary, panel, 0.02, 0.08, 0.07, 0, 1.0)
        pp.create_load(net, panel, 0.25 + 0.07 * k, 0.1)
    return net


def synchrophasors(net):
    """At half the buses: the voltage, and the current of every branch there."""
    rows = []
    for bus in [0, 2, 4, *net.trafo.lv_bus]:
        rows += [(f"v_{bus}", "v", "bus", bus, "", 1e-3), (f"va_{bus}", "va", "bus", bus, "", 0.02)]
        amperes = 2.0 if bus > 5 else 0.1
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for side in sides:
                for i in net[table].index[net[table][f"{side}_bus"] == bus]:
                    place = table, i, side
                    rows += [(f"i_{table}{i}{side}", "i", *place, amperes / 1e3)]
                    rows += [(f"ia_{table}{i}{side}", "ia", *place, 0.2)]
    return pd.DataFrame(rows, columns=[*COLUMNS, "std_dev"])


def turned(readings, meters, seed=0):
    """As PMUs give angles: all turned by one unknown amount, and wrapped."""
    angles = meters.meter[meters.measurement_type.isin(["va", "ia"])].tolist()
    turn = np.random.default_rng(seed).uniform(0, 360, len(readings))
    return readings.assign(**((readings[angles].add(turn, axis=0) + 180) % 360 - 180))
