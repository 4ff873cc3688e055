"""Replay one day under attack, score it, and write the results beside those already there."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from resest.tasks import frames, simulate
from resest.tasks.catalogue import Catalogue, Pair, Recipe
from resest.tasks.days import DAY, intervals_in, start_of
from resest.tasks.lake import Stamp
from resest.tasks.schemas import RESULT_TABLES, SCHEMAS, table_of
from resest.tasks.study import Study, options
from resest_core import scoring
from resest_core.arrays import Arrays, Floats, digest
from resest_core.attacks import Falsified, Scenario
from resest_core.attacks.scene import PLAYBACK_SECONDS, Scene
from resest_core.errors import InputError
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import EstimatorOptions
from resest_core.priors import storage
from resest_core.priors.base import Prior
from resest_core.priors.belief import Belief
from resest_core.results import Results


@dataclass(frozen=True)
class ReplayJob:
    day: date
    recipes: dict[Pair, Recipe]
    prior_files: dict[str, bytes] | None


def needs_prior(pair: Pair) -> bool:
    return ESTIMATORS[pair[1]].uses_prior or Scenario.parse(pair[0]).kind.adaptive


def due(
    study: Study,
    catalogue: Catalogue,
    day: date,
    pairs: Sequence[Pair],
    version: int | None,
    force: bool,
) -> dict[Pair, Recipe]:
    """The asked pairs that are not current, and any others of that day that have gone stale."""
    settings = study.settings
    recipe = Recipe(
        catalogue.behind_results(day, settings.prior.window_days),
        settings.prior.window_days,
        digest(settings.seed, settings.estimation.model_dump(), settings.scoring.model_dump()),
        version,
    )
    stored = catalogue.recipes(day)
    redo = [pair for pair in pairs if force or stored.get(pair) != recipe]
    redo += catalogue.stale_pairs(day)
    return {pair: recipe for pair in redo if version is not None or not needs_prior(pair)}


def load_scene(study: Study, day: date, prior: Prior | None) -> Scene:
    """Without the twin there is no truth, and the scene's states and loads are empty."""
    lake = study.lake
    model = study.model if study.simulated or prior is None else prior.model
    seconds, values = frames.readings(lake, model, [day - DAY, day])
    channels, today = model.to_channels(values), seconds >= start_of(day)
    if not today.any():
        raise InputError("no usable interval; `resest status` counts the lake's gaps")
    then = np.searchsorted(seconds, seconds[today] - PLAYBACK_SECONDS)
    earlier = np.where(
        (seconds[then] == seconds[today] - PLAYBACK_SECONDS)[:, None], channels[then], np.nan
    )
    seconds = seconds[today]
    beliefs: Sequence[Belief | None] = [None] * len(seconds)
    if prior is not None:
        beliefs = prior.predict(frames.day_auxiliary(lake, day, seconds))
    states, loads = np.zeros((0, 0)), np.zeros((0, 0), dtype=complex)
    if study.simulated:
        load_times, loads = simulate.bus_loads(study, day)
        states, loads = frames.true_states(lake, model, day), loads[np.isin(load_times, seconds)]
    return Scene(model, start_of(day), seconds, states, loads, channels[today], earlier, beliefs)


def replay_day(study: Study, job: ReplayJob) -> date:
    prior = storage.from_files(job.prior_files, "the registry") if job.prior_files else None
    scene = load_scene(study, job.day, prior)
    for scenario, _ in job.recipes:
        Scenario.parse(scenario).check(scene.model.grid.n_states)
    fresh: dict[str, dict[Pair, pa.Table]] = {table: {} for table in RESULT_TABLES}
    for pair, falsified, results in estimate_pairs(study, scene, sorted(job.recipes)):
        columns = _columns(study, job.day, scene, falsified, results)
        labels = dict(zip(("scenario", "estimator"), pair, strict=True))
        labels |= {"prior_version": job.recipes[pair].prior_version}
        for table, (rows, values) in columns.items():
            fresh[table][pair] = table_of(SCHEMAS[table], rows, values | labels)
    for table in RESULT_TABLES:
        _merge(study, table, job, fresh.pop(table))
    return job.day


def estimate_pairs(
    study: Study, scene: Scene, pairs: Sequence[Pair]
) -> Iterator[tuple[Pair, Falsified, Results]]:
    """Each estimator is given the falsified readings and the prior, and nothing else."""
    estimator_options = options(EstimatorOptions, study.settings.estimation)
    attacked: Scenario | None = None
    for pair in pairs:
        scenario, estimator = (
            Scenario.parse(pair[0]),
            ESTIMATORS[pair[1]](scene.model, estimator_options),
        )
        if scenario != attacked or scenario.kind.adaptive:
            attacked, falsified = scenario, scenario.apply(scene, study.settings.seed, estimator)
        estimates = estimator.run(falsified.readings, scene.beliefs, scene.seconds)
        yield pair, falsified, Results.of(scene.model, estimates)


def _columns(
    study: Study, day: date, scene: Scene, falsified: Falsified, results: Results
) -> dict[str, tuple[int, Arrays]]:
    seconds, count = scene.seconds, len(scene.seconds)
    by_bus, by_meter = results.by_bus(), results.by_meter()
    for columns in (by_bus, by_meter):
        columns["time"] = np.repeat(seconds, len(next(iter(columns.values()))) // count)
    intervals = {"time": seconds, "status": results.status.astype(object), "alarm": results.alarm}
    metrics = {
        "intervals": count,
        "skipped_intervals": max(intervals_in(day) - count, 0),
        "failed_estimates": int(results.failed.sum()),
        "handovers": results.handovers,
        "alarms": int(results.alarm.sum()),
        "readings": int(results.spread_to_meters(np.isfinite(falsified.readings)).sum()),
        "flagged_readings": int(by_meter["flagged"].sum()),
    }
    if study.simulated:
        rules = options(scoring.ScoreOptions, study.settings.scoring)
        errors: Floats = scoring.total_vector_error(
            scene.model.grid, results.usable_states, scene.states
        )
        labels = scoring.label_meters(falsified.readings - scene.readings, scene.model.sigma, rules)
        attacked, scored = map(results.spread_to_meters, labels)
        by_meter |= {"attacked": attacked, "scored": scored}
        episode = falsified.episode
        intervals |= {"tve": errors, "success": errors <= rules.success_tve}
        intervals["episode"] = pa.array(episode, mask=episode < 0)
        metrics |= scoring.state_scores(errors, episode, rules)
        metrics |= scoring.meter_scores(attacked, scored, by_meter["flagged"], by_meter["score"])
        metrics |= scoring.alarm_scores(results.alarm, episode, seconds)
    return {
        "estimates": (len(by_bus["time"]), by_bus),
        "detections": (len(by_meter["time"]), by_meter),
        "intervals": (count, intervals),
        "metrics": (1, metrics),
    }


def _merge(study: Study, table: str, job: ReplayJob, parts: dict[Pair, pa.Table]) -> None:
    lake, day = study.lake, job.day
    recipes = Catalogue(lake).recipes(day, table) | job.recipes
    if kept := recipes.keys() - parts.keys():
        old = lake.read(table, day)
        assert old is not None
        for scenario, estimator in kept:
            match = (pc.field("scenario") == scenario) & (pc.field("estimator") == estimator)
            parts[scenario, estimator] = old.filter(match)
    listed = [[*pair, asdict(recipes[pair])] for pair in sorted(recipes)]
    merged = pa.concat_tables([parts[pair] for pair in sorted(parts)])
    lake.write(table, day, merged, Stamp(digest(listed), {"parts": listed}))
