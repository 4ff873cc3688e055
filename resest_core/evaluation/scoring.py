"""Scores: the only code that sees the estimates, the truth and the scenario together.

A day's scores are counts, which add up over days, and the rates that `rates` makes of them.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from resest_core.array_types import Bools, Floats, Ints
from resest_core.estimators.base import Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.grid.grid import total_vector_error
from resest_core.simulation.scenarios import Falsified

# The definition of a silent failure in docs/method.md: a round choice, not tuned. A calibrated
# normal error passes it less than once in 10,000 times.
_SILENT_SIGMAS = 4.0
_ROUNDING_SIGMAS = 1e-6  # a round choice, far above a power flow's rounding and far below noise


@dataclass(frozen=True)
class ScoreOptions:
    """The protocol's definitions, as docs/method.md gives them: round choices, not tuned."""

    success_tve: float = 0.01
    attacked_sigmas: float = 5.0


def rates(counts: Mapping[str, Any] | pd.DataFrame) -> dict[str, Any]:
    """Every rate, from one day's counts or from their sums over days.

    The counts are numbers, or arrays or pandas columns of one length, and the rates are floats or
    arrays to match. A rate is NaN where a count of it is absent or null, or where there was
    nothing to count. The two mean delays need `total_delay_minutes` and `total_notice_minutes`:
    each is a day's mean times its number of episodes detected, or noticed.

    The `scenario_` rates are over the intervals in which the scenario acts, or over all of them
    if it never does.
    """
    given = {name: np.asarray(counts[name], dtype=float) for name in _COUNTS if name in counts}
    absent = np.full(np.broadcast_shapes(*(value.shape for value in given.values())), np.nan)
    n: Mapping[str, Floats] = defaultdict(lambda: absent, given)
    hits, false, missed = n["true_positives"], n["false_positives"], n["false_negatives"]
    attacked, disturbed = n["attacked_intervals"], n["disturbed_intervals"]
    found = {
        "success_rate": _ratio(n["successes"], n["intervals"]),
        "attacked_success_rate": _ratio(n["attacked_successes"], attacked),
        "event_success_rate": _ratio(n["event_successes"], n["event_intervals"]),
        "silent_failure_rate": _ratio(n["silent_failures"], disturbed + n["quiet_intervals"]),
        "alarm_rate": _ratio(n["alarms"], n["intervals"]),
        "flagged_rate": _ratio(n["flagged_readings"], n["readings"]),
        "precision": np.where(attacked == 0, np.nan, _ratio(hits, hits + false)),
        "recall": _ratio(hits, hits + missed),
        "f1": np.where(hits + missed > 0, _ratio(2 * hits, 2 * hits + false + missed), np.nan),
        "false_alarm_rate": _ratio(n["false_alarms"], n["intervals"] - attacked),
        "detection_rate": _ratio(n["alarms"] - n["false_alarms"], attacked),
        "episodes_detected_rate": _ratio(n["episodes_detected"], n["episodes"]),
        "episodes_noticed_rate": _ratio(n["episodes_noticed"], n["episodes"]),
        "mean_delay_minutes": _ratio(n["total_delay_minutes"], n["episodes_detected"]),
        "mean_notice_minutes": _ratio(n["total_notice_minutes"], n["episodes_noticed"]),
        "events_found_rate": _ratio(n["events_found"], n["event_intervals"]),
        "false_event_rate": _ratio(n["false_events"], n["quiet_intervals"]),
    }
    found["scenario_success_rate"] = np.select(
        [attacked > 0, n["event_intervals"] > 0],
        [found["attacked_success_rate"], found["event_success_rate"]],
        found["success_rate"],
    )
    found["scenario_silent_rate"] = np.where(
        disturbed > 0,
        _ratio(n["disturbed_silent_failures"], disturbed),
        found["silent_failure_rate"],
    )
    return {name: rate if rate.ndim else float(rate) for name, rate in found.items()}


_COUNTS = (
    *("intervals", "successes", "attacked_intervals", "attacked_successes", "event_intervals"),
    *("event_successes", "disturbed_intervals", "quiet_intervals", "silent_failures"),
    *("disturbed_silent_failures", "readings", "flagged_readings", "true_positives"),
    *("false_positives", "false_negatives", "alarms", "false_alarms", "episodes"),
    *("episodes_detected", "episodes_noticed", "total_delay_minutes", "total_notice_minutes"),
    *("events_found", "false_events"),
)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.asarray(part / np.where(whole == 0, np.nan, whole))


def _columns(counts: dict[str, Any], *names: str) -> dict[str, float]:
    """The named counts and rates."""
    known = counts | rates(counts)
    return {name: known[name] for name in names}


def day_scores(
    played: Falsified, results: EstimateBatch, seconds: Ints, options: ScoreOptions
) -> dict[str, float]:
    """Every score of a day that needs the truth."""
    errors = state_errors(played, results)
    labels = label_meters(played.readings - played.honest, results.model.sigma, options)
    by_meter = map(results.spread_to_meters, (*labels, results.flagged, results.score))
    return (
        state_scores(errors, played.episode, options)
        | meter_scores(*by_meter)
        | alarm_scores(results.alarm, played.episode, seconds)
        | notice_scores(played, results, seconds)
        | silent_scores(played, results, options)
        | event_scores(played, results, errors <= options.success_tve)
    )


def state_errors(played: Falsified, results: EstimateBatch) -> Floats:
    """Each interval's total vector error, against the truth under the scenario's events."""
    return total_vector_error(results.model.grid, results.usable_states, played.states)


def label_meters(shift: Floats, sigma: Floats, options: ScoreOptions) -> tuple[Bools, Bools]:
    """Which readings are attacked, and which count: not those moved a little, nor silent ones."""
    moved = np.abs(shift) / sigma
    attacked = moved > options.attacked_sigmas
    return attacked, attacked | (moved < _ROUNDING_SIGMAS)


def silent_failures(results: EstimateBatch, states: Floats, options: ScoreOptions) -> Bools:
    """The intervals with status `ok` in which a bus is wrong, beyond its stated deviation too.

    An estimator that states no deviation is taken to state zero. An alarm is no excuse.
    """
    grid = results.model.grid
    true = grid.voltages(states)
    error = np.nan_to_num(np.abs(grid.voltages(results.states) - true), nan=np.inf)
    stated = np.nan_to_num(np.hypot(*grid.by_bus(results.deviations)), posinf=np.inf)
    wrong = (error > options.success_tve * np.abs(true)) & (error > _SILENT_SIGMAS * stated)
    return wrong.any(axis=1) & (results.status == Status.OK)


def events_found(played: Falsified, results: EstimateBatch) -> Bools:
    """The intervals under an event in which the estimator names every event that stands."""
    named = [
        all(any(map(event.is_named_by, told)) for event in standing)
        for standing, told in zip(played.events, results.events, strict=True)
    ]
    return played.under_event & np.array(named, dtype=bool)


def state_scores(errors: Floats, episode: Ints, options: ScoreOptions) -> dict[str, float]:
    """`errors` is NaN for a failed estimate, which counts as infinitely wrong."""
    success, attacked = errors <= options.success_tve, episode >= 0
    counts = {
        "successes": int(success.sum()),
        "attacked_intervals": int(attacked.sum()),
        "attacked_successes": int(success[attacked].sum()),
    }
    scores = _columns(
        counts | {"intervals": len(success)}, *counts, "success_rate", "attacked_success_rate"
    )
    return scores | {"median_tve": float(np.median(np.where(np.isnan(errors), np.inf, errors)))}


def meter_scores(attacked: Bools, scored: Bools, flagged: Bools, score: Floats) -> dict[str, float]:
    left_out = int((~scored & ~np.isnan(score)).sum())
    attacked, flagged, score = attacked[scored], flagged[scored], score[scored]
    counts = {
        "true_positives": int((attacked & flagged).sum()),
        "false_positives": int((~attacked & flagged).sum()),
        "false_negatives": int((attacked & ~flagged).sum()),
        "unscored_readings": left_out,
    }
    ranking = np.nan_to_num(score, nan=-1.0)
    pr_auc = float(average_precision_score(attacked, ranking)) if attacked.any() else np.nan
    return _columns(counts, *counts, "precision", "recall", "f1") | {"pr_auc": pr_auc}


def alarm_scores(alarm: Bools, episode: Ints, seconds: Ints) -> dict[str, float]:
    """An episode is detected by any alarm inside it, with the delay of the first.

    An alarm with no attack is false, also under an event.
    """
    attacked, delays = episode >= 0, _delays(alarm, episode, seconds)
    counts = {
        "intervals": len(alarm),
        "attacked_intervals": int(attacked.sum()),
        "alarms": int(alarm.sum()),
        "false_alarms": int(alarm[~attacked].sum()),
        "episodes": len(np.unique(episode[attacked])),
        "episodes_detected": len(delays),
        "total_delay_minutes": delays.sum(),
    }
    return _columns(
        counts,
        *("false_alarms", "false_alarm_rate", "detection_rate"),
        *("episodes", "episodes_detected", "mean_delay_minutes"),
    )


def notice_scores(played: Falsified, results: EstimateBatch, seconds: Ints) -> dict[str, float]:
    """An attack episode is noticed by an alarm, or by the status `unconfirmed`.

    That status says nothing of an attack where it rests only on events that did happen.
    """
    explained = [
        bool(standing)
        and all(row.confirmed or any(true.is_named_by(row) for true in standing) for row in told)
        for standing, told in zip(played.events, results.events, strict=True)
    ]
    unconfirmed = (results.status == Status.UNCONFIRMED) & ~np.array(explained, dtype=bool)
    delays = _delays(results.alarm | unconfirmed, played.episode, seconds)
    counts = {"episodes_noticed": len(delays), "total_notice_minutes": delays.sum()}
    return _columns(counts, "episodes_noticed", "mean_notice_minutes")


def silent_scores(
    played: Falsified, results: EstimateBatch, options: ScoreOptions
) -> dict[str, float]:
    """An interval is disturbed under an attack or an event, and quiet under neither."""
    silent = silent_failures(results, played.states, options)
    disturbed = played.under_attack | played.under_event
    counts = {
        "disturbed_intervals": int(disturbed.sum()),
        "quiet_intervals": int((~disturbed).sum()),
        "silent_failures": int(silent.sum()),
        "disturbed_silent_failures": int(silent[disturbed].sum()),
    }
    return _columns(counts, *counts, "silent_failure_rate")


def event_scores(played: Falsified, results: EstimateBatch, success: Bools) -> dict[str, float]:
    """A false event is a row of the estimator's `events` in a quiet interval."""
    under_event = played.under_event
    quiet = ~(under_event | played.under_attack)
    counts = {
        "event_intervals": int(under_event.sum()),
        "event_successes": int(success[under_event].sum()),
        "events_found": int(events_found(played, results).sum()),
        "false_events": sum(len(results.events[row]) for row in np.flatnonzero(quiet).tolist()),
    }
    return _columns(
        counts | {"quiet_intervals": int(quiet.sum())},
        *(*counts, "event_success_rate", "events_found_rate", "false_event_rate"),
    )


def _delays(signal: Bools, episode: Ints, seconds: Ints) -> Floats:
    """The minutes from its start to its first signal, for each episode that has one."""
    attacked = episode >= 0
    numbers, first = np.unique(episode[attacked], return_index=True)
    signalled, first_signal = np.unique(episode[attacked & signal], return_index=True)
    starts = seconds[attacked][first][np.isin(numbers, signalled)]
    return (seconds[attacked & signal][first_signal] - starts) / 60
