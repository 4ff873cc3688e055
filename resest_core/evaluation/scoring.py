"""Scores: the only code that sees the estimates, the truth and the attack together."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import average_precision_score

from resest_core.array_types import Bools, Floats, Ints


@dataclass(frozen=True)
class ScoreOptions:
    success_tve: float = 0.01
    attacked_sigmas: float = 5.0


def label_meters(shift: Floats, sigma: Floats, options: ScoreOptions) -> tuple[Bools, Bools]:
    """Which readings are attacked, and which count: not those moved a little, nor silent ones."""
    moved = np.abs(shift) / sigma
    attacked = moved > options.attacked_sigmas
    return attacked, attacked | (moved < 1e-6)  # anything less is a power flow's rounding


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan


def state_scores(errors: Floats, episode: Ints, options: ScoreOptions) -> dict[str, float]:
    """`errors` is NaN for a failed estimate, which counts as infinitely wrong."""
    success, attacked = errors <= options.success_tve, episode >= 0
    return {
        "successes": int(success.sum()),
        "success_rate": ratio(success.sum(), len(success)),
        "attacked_intervals": int(attacked.sum()),
        "attacked_successes": int(success[attacked].sum()),
        "attacked_success_rate": ratio(success[attacked].sum(), attacked.sum()),
        "median_tve": float(np.median(np.where(np.isnan(errors), np.inf, errors))),
    }


def meter_scores(attacked: Bools, scored: Bools, flagged: Bools, score: Floats) -> dict[str, float]:
    left_out = int((~scored & ~np.isnan(score)).sum())
    attacked, flagged, score = attacked[scored], flagged[scored], score[scored]
    hits = int((attacked & flagged).sum())
    false, missed = int(flagged.sum()) - hits, int(attacked.sum()) - hits
    ranking = np.nan_to_num(score, nan=-1.0)
    return {
        "true_positives": hits,
        "false_positives": false,
        "false_negatives": missed,
        "unscored_readings": left_out,
        "precision": ratio(hits, hits + false),
        "recall": ratio(hits, hits + missed),
        "f1": ratio(2 * hits, 2 * hits + false + missed) if attacked.any() else np.nan,
        "pr_auc": float(average_precision_score(attacked, ranking)) if attacked.any() else np.nan,
    }


def alarm_scores(alarm: Bools, episode: Ints, seconds: Ints) -> dict[str, float]:
    """An episode is detected by any alarm inside it, with the delay of the first."""
    attacked = episode >= 0
    numbers, first = np.unique(episode[attacked], return_index=True)
    detected, first_alarm = np.unique(episode[attacked & alarm], return_index=True)
    starts = seconds[attacked][first][np.isin(numbers, detected)]
    delays = (seconds[attacked & alarm][first_alarm] - starts) / 60
    return {
        "false_alarms": int(alarm[~attacked].sum()),
        "false_alarm_rate": ratio(alarm[~attacked].sum(), (~attacked).sum()),
        "detection_rate": ratio(alarm[attacked].sum(), attacked.sum()),
        "episodes": len(numbers),
        "episodes_detected": len(detected),
        "mean_delay_minutes": ratio(delays.sum(), len(delays)),
    }
