"""`bayes` with a model that is as wrong as real ones are.

python -m tests.benchmarks.own_grid.wrong_models

The twin gives the readings. `fit` gets a wrong grid or meter list, or meters with wrong gains.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import copy
import tempfile
import warnings
from datetime import date

import numpy as np
import pandas as pd

import resest_core as rs
from resest.tasks.days import days_from
from resest.tasks.lake import frames
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.measurement.meters import full_metering
from resest_core.simulation import twin
from tests import world
from tests.benchmarks.markdown import print_table
from tests.exports import voltages

DAYS, TESTED = days_from(date(2018, 1, 2), date(2018, 2, 7)), "2018-02-01 05:00Z"
EVERY = 3  # intervals
# The errors of the lines and of the gains, as standard deviations; and std_dev over the real noise.
FAULTS = {
    "none": (0.0, 0.0, 1.0),
    "lines off by 2%": (0.02, 0.0, 1.0),
    "lines off by 10%": (0.1, 0.0, 1.0),
    "gains off by 2%": (0.0, 0.02, 1.0),
    "`std_dev` a third of the real noise": (0.0, 0.0, 1 / 3),
    "all three, with lines off by 5%": (0.05, 0.02, 1 / 3),
}


def simulated(lake, model):
    options, grid = twin.TwinOptions(), model.grid
    days = (frames.zone_loads(lake, day) for day in DAYS)
    seconds, zones = (np.concatenate(part)[::EVERY] for part in zip(*days, strict=True))
    loads = twin.bus_loads(grid, seconds, zones, options, 0)
    states = twin.true_states(model, seconds, loads, options, 0)
    auxiliary = frames.auxiliary(lake, DAYS, seconds).tz_convert("UTC").rename_axis("time")
    values = twin.noisy_readings(model, seconds, states, 0)
    return (
        pd.DataFrame(values, auxiliary.index, model.meters.name),
        auxiliary,
        grid.voltages(states),
    )


def scores(found, truth, honest):
    errors = np.abs(voltages(found.states).reshape(truth.shape) / truth - 1)
    stated = np.hypot(found.states.vm_std_pu, np.radians(found.states.va_std_degree)).to_numpy()
    wrong = (errors > 0.01) & (errors > 4 * stated.reshape(truth.shape))
    flagged = found.detections.flagged.to_numpy().reshape(honest.shape)[honest]
    silent = wrong.any(axis=1) & (found.alarms.status == "ok")
    shares = (errors <= 0.01).all(axis=1), silent, found.alarms.alarm, flagged
    return [f"{100 * np.mean(share):.1f}" for share in shares]


def rows(lake):
    yield "grid", "what is wrong", "findings", "false", "success", "silent", "alarms", "flagged"
    for name in ("case14", "case30"):
        net = named_network(name)
        model = twin.default_model(compile_grid(net), twin.TwinOptions())
        readings, auxiliary, truth = simulated(lake, model)
        meters, now = full_metering(model.grid), readings.index >= TESTED
        for fault, (of_lines, of_gains, noise) in FAULTS.items():
            rng, stated = np.random.default_rng(0), copy.deepcopy(net)
            impedance = ["r_ohm_per_km", "x_ohm_per_km"]
            stated.line[impedance] *= rng.normal(1, of_lines, (len(net.line), 2))
            shown = readings * rng.normal(1, of_gains * (model.meters.quantity != "v"))
            listed = meters.assign(std_dev=noise * model.meters.std_dev)
            prior = rs.fit_prior(stated, listed, shown[~now], auxiliary)
            for share in (0.0, 0.5):
                false = rng.random(shown[now].shape) < share
                attacked = shown[now] * (1 + false * rng.choice([-5, 5], false.shape))
                found = rs.estimate_series(prior, attacked, auxiliary)
                yield name, fault, len(prior.findings), share, *scores(found, truth[now], ~false)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        print_table(rows(world.ingest(folder, world.NYISO / "archive", set(DAYS)).lake))
