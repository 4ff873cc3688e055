"""The table of docs/own-grid.md: `bayes` with no history, on the twin and NYISO's real loads.

python -m tests.benchmarks.own_grid.no_history
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import tempfile
import warnings
from datetime import date

import numpy as np
import pandas as pd

from resest.tasks.days import start_of
from resest.tasks.lake import frames
from resest.tasks.readers.grid_file import load_grid
from resest_core.api.no_history import series_without_history
from resest_core.api.tables import timed_rows
from resest_core.estimators.base import EstimatorOptions
from resest_core.simulation import twin
from resest_core.simulation.episode import AttackContext
from resest_core.simulation.scenarios import Scenario
from tests import world
from tests.benchmarks.markdown import print_table
from tests.exports import voltages

MONTHS = {
    "February": [date(2018, 2, day) for day in (1, 6, 11, 16, 21, 26)],
    "July": [date(2018, 7, day) for day in (2, 10, 18, 28)],
}
EVERY = {"case14": 1, "case30": 6, "create_cigre_network_mv": 6, "case118": 18}  # intervals


def scored_day(model, lake, day, every, scenario):
    """Each snapshot's success, silent failure, share of buses that are ok, coverage and alarm."""
    options, grid = twin.TwinOptions(), model.grid
    seconds, zones = (part[::every] for part in frames.zone_loads(lake, day))
    loads = twin.bus_loads(grid, seconds, zones, options, 0)
    states = twin.true_states(model, seconds, loads, options, 0)
    seconds, loads, states = (part[np.isfinite(states[:, 0])] for part in (seconds, loads, states))
    honest = model.to_channels(twin.noisy_readings(model, seconds, states, 0))
    context = AttackContext(model, start_of(day), seconds, states, loads, honest, honest, ())
    shown = model.to_meters(Scenario.parse(scenario).apply(context, 0).readings)
    table = pd.DataFrame(shown, pd.to_datetime(seconds, unit="s", utc=True), model.meters.name)
    rows = timed_rows(table, "readings")
    found = series_without_history(model, rows, pd.DataFrame(), "bayes", EstimatorOptions()).whole()
    true, rows = grid.voltages(states), found.states
    errors = np.abs(voltages(rows).reshape(true.shape) / true - 1)
    stated = np.hypot(rows.vm_std_pu, np.radians(rows.va_std_degree)).to_numpy().reshape(true.shape)
    ok = (rows.status == "ok").to_numpy().reshape(true.shape)
    silent = ok & (errors > 0.01) & (errors > 4 * stated)
    scores = (errors <= 0.01).all(1), silent.any(1), ok.mean(1), (errors < 2 * stated).mean(1)
    return np.column_stack([*scores, found.alarms.alarm])


def rows(lake):
    yield "grid", "month", "scenario", "snapshots", "right", "silent", "ok", "within 2σ", "alarms"
    for name, every in EVERY.items():
        model = twin.default_model(load_grid(name), twin.TwinOptions())
        for month, days in MONTHS.items():
            for scenario in ("clean", "sensor-bias:0.3"):
                scores = np.vstack([scored_day(model, lake, day, every, scenario) for day in days])
                yield name, month, scenario, len(scores), *(f"{v:.1%}" for v in scores.mean(0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        wanted = {day for days in MONTHS.values() for day in days}
        print_table(rows(world.ingest(folder, world.NYISO / "archive", wanted).lake))
