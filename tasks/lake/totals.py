"""Add up the daily metrics over a range of days."""

from collections.abc import Sequence
from datetime import date

import pandas as pd

from resest.tasks.lake.partitions import Lake
from resest_core.evaluation import scoring

PAIR = ["scenario", "estimator"]
# Each column of the totals that is a rate, and its name in `scoring.rates`.
_RATES = {
    "success": "scenario_success_rate",
    "alarm_rate": "alarm_rate",
    "flagged": "flagged_rate",
    "precision": "precision",
    "recall": "recall",
    "f1": "f1",
    "false_alarm_rate": "false_alarm_rate",
    "episodes_detected": "episodes_detected_rate",
    "delay_minutes": "mean_delay_minutes",
}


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
    groups = metrics.drop(columns="day").assign(total_delay_minutes=delays).groupby(PAIR)
    sums = groups.sum(min_count=1)
    rates = scoring.rates(sums)
    table = sums[["intervals", "alarms", "false_alarms", "handovers"]].assign(
        median_tve=groups.median_tve.median(),
        pr_auc=groups.pr_auc.mean(),
        **{column: rates[rate] for column, rate in _RATES.items()},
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
