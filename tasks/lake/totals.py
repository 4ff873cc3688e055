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
    "notice_minutes": "mean_notice_minutes",
    "silent_failures": "scenario_silent_rate",
    "events_found": "events_found_rate",
    "false_events": "false_event_rate",
}
# The tables at the end of a run, with the truth and without it.
_SCORED = {
    "success": "Intervals with every bus voltage right, % (under attack or event, if any)",
    "silent_failures": "Silent failures: wrong with the status ok, % of the same intervals",
    "events_found": "Events found, % of the intervals under one",
}
_UNSCORED = {
    "alarm_rate": "Intervals with an alarm, %",
    "unconfirmed": "Intervals that rest on an unconfirmed event, %",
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
    """One row a scenario and estimator. Success and silent failures count the intervals in
    which the scenario acts. A day that lacks a count is left out of the rates that need it.
    """
    groups = (
        metrics.drop(columns="day")
        .assign(
            total_delay_minutes=metrics.mean_delay_minutes * metrics.episodes_detected,
            total_notice_minutes=metrics.mean_notice_minutes * metrics.episodes_noticed,
            noticeable=metrics.episodes.where(metrics.episodes_noticed.notna()),
            confirmable=metrics.intervals.where(metrics.unconfirmed_intervals.notna()),
        )
        .groupby(PAIR)
    )
    sums = groups.sum(min_count=1)
    rates = scoring.rates(sums)
    table = sums[["intervals", "alarms", "false_alarms", "handovers"]].assign(
        median_tve=groups.median_tve.median(),
        pr_auc=groups.pr_auc.mean(),
        episodes_noticed=sums.episodes_noticed / sums.noticeable,
        unconfirmed=sums.unconfirmed_intervals / sums.confirmable,
        **{column: rates[rate] for column, rate in _RATES.items()},
    )
    return table.astype(float)


def percent(share: float) -> str:
    return "–" if pd.isna(share) else f"{100 * share:.1f}"


def summarise(
    lake: Lake, days: Sequence[date], scenarios: Sequence[str], estimators: Sequence[str]
) -> list[tuple[str, list[list[str]]]]:
    """Tables of estimator against scenario, each with its caption, for the end of a run."""
    metrics = read_days(lake, "metrics", days)
    if metrics.empty:
        return []
    table = totals(metrics)
    found: list[tuple[str, list[list[str]]]] = []
    for column, caption in (_SCORED if table.success.notna().any() else _UNSCORED).items():
        values = table[column].dropna().to_dict()
        shown = [s for s in scenarios if not found or any((s, e) in values for e in estimators)]
        rows = [[name, *(percent(values.get((s, name))) for s in shown)] for name in estimators]
        if shown:
            found.append((caption, [["estimator", *shown], *rows]))
    return found
