"""Add up the daily metrics over a range of days."""

from collections.abc import Sequence
from datetime import date

import pandas as pd

from resest.tasks.lake.partitions import Lake

PAIR = ["scenario", "estimator"]


def read_days(
    lake: Lake, table: str, days: Sequence[date], columns: list[str] | None = None, **equal: str
) -> pd.DataFrame:
    """The rows of these days, with their `day`. Empty, with no columns, if there are none."""
    parts = [
        part.to_pandas().assign(day=day)
        for day in days
        if (part := lake.read(table, day, columns, **equal)) is not None
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def totals(metrics: pd.DataFrame) -> pd.DataFrame:
    """One row a scenario and estimator. Under attack, success counts attacked intervals only."""
    delays = metrics.mean_delay_minutes * metrics.episodes_detected
    groups = metrics.drop(columns="day").assign(delays=delays).groupby(PAIR)
    sums = groups.sum(min_count=1)
    attacked, hits = sums.attacked_intervals > 0, sums.true_positives
    clean = sums.intervals - sums.attacked_intervals
    table = pd.DataFrame(
        {
            "intervals": sums.intervals,
            "alarms": sums.alarms,
            "false_alarms": sums.false_alarms,
            "success": (sums.attacked_successes / sums.attacked_intervals).where(
                attacked, sums.successes / sums.intervals
            ),
            "median_tve": groups.median_tve.median(),
            "alarm_rate": sums.alarms / sums.intervals,
            "flagged": sums.flagged_readings / sums.readings,
            "precision": (hits / (hits + sums.false_positives)).where(attacked),
            "recall": hits / (hits + sums.false_negatives),
            "f1": (2 * hits / (2 * hits + sums.false_positives + sums.false_negatives)).where(
                attacked
            ),
            "pr_auc": groups.pr_auc.mean(),
            "false_alarm_rate": sums.false_alarms / clean,
            "episodes_detected": sums.episodes_detected / sums.episodes,
            "delay_minutes": sums.delays / sums.episodes_detected,
            "handovers": sums.handovers,
        }
    )
    return table.astype(float)


def percent(share: float) -> str:
    return "–" if pd.isna(share) else f"{100 * share:.1f}"


def summarise(
    lake: Lake, days: Sequence[date], scenarios: Sequence[str], estimators: Sequence[str]
) -> tuple[str, list[list[str]]]:
    """A caption and a table of estimator against scenario, for the end of a run."""
    metrics = read_days(lake, "metrics", days)
    if metrics.empty:
        return "", []
    table = totals(metrics)
    column, caption = "success", "Intervals with every bus voltage right, % (under attack, if any)"
    if table.success.isna().all():
        column, caption = "alarm_rate", "Intervals with an alarm, %"
    rows = [
        [estimator, *(percent(table[column].get((scenario, estimator))) for scenario in scenarios)]
        for estimator in estimators
    ]
    return caption, [["estimator", *scenarios], *rows]
