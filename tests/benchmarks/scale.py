"""The estimators beside power-grid-model's from 14 to 9,241 buses: one process, one thread."""

import resource
import time
import tracemalloc
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from resest.tasks.days import DAY, days_from, start_of
from resest.tasks.lake import frames
from resest_core.api.series import fit_model
from resest_core.api.stream.rows import TimedRows
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.measurement.least_squares import LeastSquares
from resest_core.priors import storage
from resest_core.priors.training import PriorOptions
from resest_core.simulation import twin
from resest_core.simulation.episode import AttackContext
from resest_core.simulation.operating_range import carried
from resest_core.simulation.scenarios import Scenario
from tests import world
from tests.benchmarks import grid_model

THE_DAY = date(2018, 2, 1)
# Every so many intervals are taken: of the month before, and of the day.
STEPS = {"case14": (1, 1), "case118": (1, 1), "case1354pegase": (12, 6), "case9241pegase": (12, 36)}
PAPERS_NODES = 1354  # of the one grid on which the slow estimators are timed too
PLOT = Path("docs/pictures/scale.png")


def rows(folder):
    yield "grid", "work", "ms a snapshot", "speed, against the peer", "accuracy"
    lake, times = month(folder, THE_DAY), {}
    for name in STEPS:
        c = case(lake, THE_DAY, name)
        for work, seconds, accuracy in measured(c):
            own = times.setdefault(work, {})
            own[len(c.model.grid.buses)] = seconds
            peer = times["power-grid-model, Newton-Raphson"][len(c.model.grid.buses)]
            yield name, work, f"{1e3 * seconds:.3g}", f"{peer / seconds:.2f}×", accuracy
        passes = c.fit_seconds / c.snapshots / times["`wls`"][len(c.model.grid.buses)]
        cost = f"{c.fit_seconds:.0f} s, or {passes:.1f} `wls` passes; {c.peak_gb:.1f} GB"
        yield (
            name,
            f"`fit`, {c.snapshots} snapshots",
            "",
            "",
            f"{cost}; saved in {c.size_mb:.1f} MB",
        )
    plot(times)


def month(folder, day):
    wanted = set(days_from(day - 30 * DAY, day))
    return world.ingest(folder / "scale", world.NYISO / "archive", wanted).lake


def case(lake, day, name):
    model = twin.default_model(compile_grid(named_network(name)), twin.TwinOptions())
    options, past = (
        carried(model.power_flow, twin.TwinOptions()),
        days_from(day - 30 * DAY, day - DAY),
    )

    def simulated(one, step):
        seconds, zones = (part[::step] for part in frames.zone_loads(lake, one))
        loads = twin.bus_loads(model.grid, seconds, zones, options, 0)
        states = twin.true_states(model, seconds, loads, options, 0)
        return seconds, twin.noisy_readings(model, seconds, states, 0), states, loads

    seconds, values = map(
        np.concatenate, zip(*(simulated(one, STEPS[name][0])[:2] for one in past), strict=True)
    )
    auxiliary = frames.auxiliary(lake, past, seconds).tz_convert("UTC")
    history, started = pd.DataFrame(values, auxiliary.index, model.meters.name), time.process_time()
    given = TimedRows.of(history, "history"), auxiliary
    prior = fit_model(model, *given, PriorOptions(), "America/New_York").prior
    fit_seconds = time.process_time() - started
    seconds, values, states, loads = simulated(day, STEPS[name][1])
    known, channels = frames.day_auxiliary(lake, day, seconds), prior.model.to_channels(values)
    context = AttackContext(
        prior.model, start_of(day), seconds, states, loads, channels, channels, prior.predict(known)
    )
    return SimpleNamespace(
        prior=prior,
        known=known,
        model=prior.model,
        context=context,
        snapshots=len(history),
        fit_seconds=fit_seconds,
        peak_gb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        size_mb=sum(map(len, storage.to_files(prior).values())) / 1e6,
    )


def timed(work, count):
    """The better of two runs or more, a snapshot; and the result."""
    best, spent, runs = np.inf, 0.0, 0
    while runs < 2 or spent < 1:
        started = time.process_time()
        result = work()
        took = time.process_time() - started
        best, spent, runs = min(best, took), spent + took, runs + 1
    return best / count, result


def right(c, voltages):
    within = np.abs(voltages / c.model.grid.voltages(c.context.states) - 1) <= 0.01
    return (
        f"{100 * within.all(axis=1).mean():.1f}% of snapshots, {100 * within.mean():.2f}% of buses"
    )


def measured(c):
    context, grid, count = c.context, c.model.grid, len(c.context.seconds)
    for label, method in (
        ("Newton-Raphson", "newton_raphson"),
        ("iterative linear", "iterative_linear"),
    ):
        try:
            seconds, found = timed(
                grid_model.batch_estimator(c.model, context.readings, method), count
            )
            yield f"power-grid-model, {label}", seconds, right(c, found)
        except RuntimeError as error:  # a failure to estimate is a result too
            yield f"power-grid-model, {label}", np.nan, f"it raised {type(error).__name__}"
    for name, scenario in (
        ("wls", "clean"),
        ("bayes", "clean"),
        ("bayes", "sensor-bias:0.3"),
        ("bayes", "sensor-bias:0.5"),
    ):
        readings, estimator = (
            Scenario.parse(scenario).apply(context, 0).readings,
            ESTIMATORS[name](c.model),
        )
        given = readings, context.predictions, context.seconds
        seconds, found = timed(lambda e=estimator, given=given: e.run(*given), count)
        batch = EstimateBatch.of(c.model, found)
        accuracy = right(c, grid.voltages(batch.usable_states))
        if name == "bayes":
            held = np.abs(batch.states - context.states) < 1.96 * batch.deviations
            accuracy += f"; 95% intervals hold {100 * held.mean():.1f}%"
            accuracy += f"; {100 * (batch.status == 'unconfirmed').mean():.0f}% unconfirmed"
            silent = scoring.silent_failures(batch, context.states, scoring.ScoreOptions())
            accuracy += f"; {100 * silent.mean():.1f}% silent failures"
        tracemalloc.start()
        estimator.run(*(part[:1] for part in given))
        accuracy += f"; {tracemalloc.get_traced_memory()[1] / 1e6:.2g} MB"
        tracemalloc.stop()
        yield f"`{name}`" + f", {scenario}" * (name == "bayes"), seconds, accuracy
    if grid.n_nodes == PAPERS_NODES:
        false = Scenario.parse("sensor-bias:0.3").apply(context, 0).readings
        for name in ("rwl1", "rwl1-prior", "wls-lnr"):
            started, run = time.process_time(), ESTIMATORS[name](c.model).run
            batch = EstimateBatch.of(c.model, run(false, context.predictions, context.seconds))
            seconds = (time.process_time() - started) / count
            yield (
                f"`{name}`, sensor-bias:0.3",
                seconds,
                right(c, grid.voltages(batch.usable_states)),
            )
    honest = np.where(readings == context.readings, readings, np.nan)
    # What the honest meters leave open follows the base case, so that the rest can be scored.
    told = LeastSquares.of(c.model, carried=np.ones(grid.n_states, dtype=bool))
    start = told.padded(grid.base_state)
    seconds, found = timed(lambda: [told.fit(row, start).unknowns for row in honest], count)
    found = grid.voltages(np.array(found)[:, : grid.n_states])
    yield "`wls`, told which half is false", seconds, right(c, found)
    yield "the prior's prediction", timed(lambda: c.prior.predict(c.known), count)[0], ""


def plot(times):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4.4), layout="constrained")
    for work, own in times.items():
        if len(own) > 1 and "told" not in work and "prediction" not in work:
            style = "s--" if "power-grid" in work else "o-"
            axes.loglog([*own], 1e3 * np.array([*own.values()]), style, label=work.replace("`", ""))
    axes.set(xlabel="buses", ylabel="ms a snapshot, on one core")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(PLOT, dpi=100)
