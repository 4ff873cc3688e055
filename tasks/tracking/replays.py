"""One MLflow run for each replayed day, mirroring the day's metrics in the lake."""

from datetime import date

from resest.tasks.tracking.registry import Registry
from resest.tasks.tracking.store import NOTE

_LOGGED = (
    *("success_rate", "median_tve", "f1", "detection_rate", "false_alarm_rate", "alarms"),
    *("silent_failures", "silent_failure_rate", "events_found_rate", "unconfirmed_intervals"),
)
_IN_A_KEY = str.maketrans({":": "_", "+": "_and_"})  # MLflow refuses a plus, and on Windows a colon


def log_replay(registry: Registry, day: date) -> None:
    """Safe to repeat. A run whose results were since replaced is deleted."""
    tracking, client = registry.tracking, registry.client
    mark = tracking.lake.digest("metrics", day)
    runs = tracking.runs("replay", day)
    current = [r for r in runs if r.data.tags["results"] == mark and r.info.status == "FINISHED"]
    for run in runs:
        if run not in current:
            client.delete_run(run.info.run_id)
    if current or (table := tracking.lake.read("metrics", day)) is None:
        return
    rows = table.to_pylist()
    model, versions = registry.model_name, sorted({row["prior_version"] or 0 for row in rows} - {0})
    links = [f"[{model} version {v}](#/models/{model}/versions/{v})" for v in versions]
    tags = {
        "results": mark,
        "day": str(day),
        "prior_version": ", ".join(map(str, versions)),
        NOTE: f"The replay of {day}, with {' and '.join(links) or 'no prior'}.",
    }
    run_id = tracking.start("replay", day, tags).info.run_id
    metrics = {
        f"{row['scenario'].translate(_IN_A_KEY)}/{row['estimator']}/{name}": row[name]
        for row in rows
        for name in _LOGGED
        if row[name] is not None
    }
    parameters = {
        "prior": ", ".join(f"models:/{model}/{version}" for version in versions) or "none",
        "scenarios": ", ".join(sorted({row["scenario"] for row in rows})),
        "estimators": ", ".join(sorted({row["estimator"] for row in rows})),
    }
    tracking.log(run_id, metrics, parameters)
    client.set_terminated(run_id)
