"""The tables of docs/results.md, from a lake that is backfilled for the days given.

python -m tests.benchmarks.accuracy LAKE START END [PART]...

A part is one of scenarios, unnoticed, alarms, prior, intervals and ingredients.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import sys
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from pathlib import Path
from unittest.mock import patch

import numpy as np

import resest.flows  # noqa: F401  (it turns telemetry off)
from resest.conf.settings import load_settings
from resest.tasks.compute.estimation import load_context
from resest.tasks.compute.training import load_history
from resest.tasks.days import NEW_YORK, days_from
from resest.tasks.lake import frames
from resest.tasks.lake.partitions import Lake
from resest.tasks.lake.totals import percent, read_days, totals
from resest.tasks.report.figures import in_order
from resest.tasks.tracking.registry import Registry
from resest.tasks.tracking.store import Tracking
from resest.tasks.workspace import Workspace
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.bayes import hypotheses
from resest_core.grid.grid import total_vector_error
from resest_core.priors import storage
from resest_core.priors.calibrated.prior import CalibratedPrior
from resest_core.priors.paper.prior import PaperPrior
from resest_core.simulation.scenarios import Scenario
from tests.benchmarks.markdown import print_table


def scenarios(workspace, days):
    table = totals(read_days(workspace.lake, "metrics", days))
    names = in_order(table.index.get_level_values(1))
    for column, show in (
        ("success", percent),
        ("f1", "{:.3f}".format),
        ("episodes_detected", percent),
        ("episodes_noticed", percent),
        ("silent_failures", percent),
        ("events_found", percent),
        ("false_alarm_rate", percent),
        ("median_tve", lambda v: f"{100 * v:.2f}"),
    ):
        wide = table[column].unstack()[names].dropna(how="all")
        print_table(
            [(column, *names), *((scenario, *map(show, row)) for scenario, row in wide.iterrows())]
        )
    print(table.xs("bayes", level=1).to_string(), f"\nhandovers: {table.handovers.sum():g}\n")


def unnoticed(workspace, days):
    """The error, in %, of attacked intervals with no alarm and no unconfirmed event."""
    intervals = read_days(workspace.lake, "intervals", days).dropna(subset="episode")
    intervals["alarm"] |= intervals.status == "unconfirmed"
    subtle = intervals[intervals.scenario.str.match("load-shift|ramp|prior-aware")]
    rows = [
        ("scenario", "estimator", "unnoticed, %", "median error, %", "99th percentile", "worst")
    ]
    for pair, attacked in subtle.groupby(["scenario", "estimator"]):
        errors = 100 * attacked.tve[~attacked.alarm].quantile([0.5, 0.99, 1])
        rows.append((*pair, percent((~attacked.alarm).mean()), *map("{:.2f}".format, errors)))
    print_table(rows)


def alarms(workspace, days):
    """Of `bayes`: with no attack, and with false auxiliary data."""
    intervals = read_days(workspace.lake, "intervals", days, estimator="bayes")
    events = read_days(workspace.lake, "events", days, scenario="clean", estimator="bayes")
    clean, shifted = (
        intervals[intervals.scenario == name].set_index("time") for name in ("clean", "ramp:0.2")
    )
    chance = clean.alarm.groupby([shifted.index.tz_convert(NEW_YORK).date, shifted.episode])
    either = clean.alarm | clean.index.isin(events.time)
    shares = (f"{100 * one.mean():.2f}" for one in (clean.alarm, either, chance.any()))
    print_table([("clean: alarm", "alarm or event", "episodes with an alarm by chance"), [*shares]])
    rows = [("scenario", "success", "silent", "called suspect", "status ok", "worst error, %")]
    misled = intervals[intervals.scenario.str.match("false-auxiliary")].dropna(subset="episode")
    for name, own in misled.groupby("scenario"):
        suspect, ok = own.cause.str.contains("auxiliary"), own.status == "ok"
        shares = (percent(one.mean()) for one in (own.success, own.silent_failure, suspect, ok))
        rows.append((name, *shares, f"{100 * own.tve.max():.2f}"))
    print_table(rows)


def prior(workspace, days):
    registry, model, found = (
        Registry(Tracking(workspace.lake, "resest"), "calibrated"),
        workspace.model,
        defaultdict(list),
    )
    power = model.meters.quantity != "v"
    for day in days:
        priors = {
            "calibrated": storage.from_files(registry.files(registry.serving(day)), "the registry"),
            "paper": PaperPrior.fit(load_history(workspace, day, "paper").history, 500),
        }
        for kind, fitted in priors.items():
            context = load_context(workspace, day, fitted)
            truth = model.power_flow.setpoints(context.states)
            for prediction, readings, setpoints in zip(
                context.predictions, context.readings, truth, strict=True
            ):
                square = np.mean((model.grid.base_mva * (prediction.mean - readings)[power]) ** 2)
                state = [
                    prediction.state_distance(setpoints) <= prediction.state_radius(p)
                    for p in (0.9, 0.99)
                ]
                meters = [
                    prediction.meter_distance(readings) <= prediction.meter_radius(p, len(readings))
                    for p in (0.9, 0.99)
                ]
                found[kind].append([square, *state, *meters])
    head = ("prior", "meter RMSE, MW", "state region, 90%", "99%", "meter ellipsoid, 90%", "99%")
    means = {kind: np.mean(rows, axis=0) for kind, rows in found.items()}
    print_table(
        [head, *((kind, f"{m[0] ** 0.5:.3f}", *map(percent, m[1:])) for kind, m in means.items())]
    )


def intervals(workspace, days):
    """How often the 95% intervals of `bayes` hold the truth; under an event, while it lasts."""
    lake, rows = workspace.lake, [("95% intervals of bayes", "magnitude", "angle")]
    for scenario in (
        "clean",
        "sensor-bias:0.5",
        "generator-trip",
        "load-loss:0.4",
        "line-outage",
        "tap-move",
    ):
        ours = read_days(lake, "estimates", days, scenario=scenario, estimator="bayes")
        truth = read_days(lake, "event_states", days, scenario=scenario)
        truth = truth if len(truth) else read_days(lake, "true_states", days)
        both = ours.merge(truth, on=["time", "bus"], suffixes=("", "_true"))
        held = [
            ((both[value] - both[f"{value}_true"]).abs() <= 1.96 * both[std])[both[std] > 0].mean()
            for value, std in (("vm_pu", "vm_std_pu"), ("va_degree", "va_std_degree"))
        ]
        rows.append((scenario, *map(percent, held)))
    print_table(rows)


def ingredients(workspace, days):
    """On every sixth day and every second interval. Each row adds to the one above."""
    attacks, found = (
        ("sensor-bias:0.5", "sensor-bias:0.9", "state-bias:10", "load-shift:0.2"),
        defaultdict(list),
    )
    for day in days[::6]:
        history = load_history(workspace, day, "calibrated").history
        no_forecast = replace(
            history, auxiliary=history.auxiliary.drop(columns=frames.FORECAST_COLUMNS)
        )
        paper = PaperPrior.fit(
            replace(history, auxiliary=history.auxiliary[frames.PRICE_COLUMNS]), 500
        )
        full = CalibratedPrior.fit(history, 500)
        steps = {
            "the paper: `rwl1-prior`, its prior": (paper, "rwl1-prior", False),
            "`bayes`, independent meters only": (paper, "bayes", False),
            "the calibrated prior, from prices and the calendar": (
                CalibratedPrior.fit(no_forecast, 500),
                "bayes",
                False,
            ),
            "the load forecast": (full, "bayes", False),
            "coordinated attacks": (full, "bayes", True),
        }
        for step, (fitted, name, together) in steps.items():
            context = load_context(workspace, day, fitted)
            none = {"_faked_transfer": lambda _: [], "_SHIFT_LOG_ODDS": -np.inf}
            with nullcontext() if together else patch.multiple(hypotheses, **none):
                for attack in attacks:
                    found[step, attack] += _successes(context, attack, name)
    rows = [
        (step, *(percent(np.mean(found[step, attack])) for attack in attacks)) for step in steps
    ]
    print_table([("adding", *attacks), *rows])


def _successes(context, attack, name):
    falsified, estimator = Scenario.parse(attack).apply(context, 0), ESTIMATORS[name](context.model)
    rows = np.flatnonzero(falsified.episode >= 0)[::2]
    states = np.array(
        [estimator(falsified.readings[t], context.predictions[t]).state for t in rows]
    )
    return list(total_vector_error(context.model.grid, states, context.states[rows]) <= 0.01)


if __name__ == "__main__":
    lake, start, end, *parts = sys.argv[1:]
    given = Workspace(Lake.open(Path(lake).resolve()), load_settings())
    for part in parts or ("scenarios", "unnoticed", "alarms", "prior", "intervals", "ingredients"):
        globals()[part](given, days_from(date.fromisoformat(start), date.fromisoformat(end)))
