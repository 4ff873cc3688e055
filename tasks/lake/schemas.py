"""The lake's tables. data_lake/README.md says what each column means."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

TIME = pa.timestamp("us", tz="UTC")


def _schema(**columns: pa.DataType) -> pa.Schema:
    return pa.schema(columns.items())


_TEXT, _REAL, _WHOLE, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
_PAIR = {"scenario": _TEXT, "estimator": _TEXT}
_COUNTS = (
    *("intervals", "skipped_intervals", "failed_estimates", "handovers", "alarms"),
    *("readings", "flagged_readings", "successes", "attacked_intervals", "attacked_successes"),
    *("true_positives", "false_positives", "false_negatives", "unscored_readings"),
    *("false_alarms", "episodes", "episodes_detected", "episodes_noticed"),
    *("disturbed_intervals", "quiet_intervals", "silent_failures", "disturbed_silent_failures"),
    *("event_intervals", "event_successes", "events_found", "false_events"),
    *("event_rows", "unconfirmed_intervals"),
)
_RATES = (
    *("success_rate", "attacked_success_rate", "median_tve", "precision", "recall", "f1"),
    *("pr_auc", "detection_rate", "false_alarm_rate", "mean_delay_minutes"),
    *("mean_notice_minutes", "silent_failure_rate"),
    *("event_success_rate", "events_found_rate", "false_event_rate"),
)

SCHEMAS = {
    "load": _schema(time=TIME, zone=_TEXT, load_mw=_REAL, quality=_TEXT),
    "prices": _schema(time=TIME, zone=_TEXT, lbmp=_REAL, losses=_REAL, congestion=_REAL),
    "load_forecast": _schema(time=TIME, zone=_TEXT, load_mw=_REAL),
    "true_states": _schema(time=TIME, bus=_WHOLE, vm_pu=_REAL, va_degree=_REAL),
    "switching": _schema(
        time=TIME, element_type=_TEXT, element=_WHOLE, attribute=_TEXT, value=_REAL
    ),
    "priors": _schema(
        prior_version=_WHOLE,
        kind=_TEXT,
        accepted=_FLAG,
        verdict=_TEXT,
        **dict.fromkeys(("rmse_mw", "baseline_rmse_mw"), _REAL),
        **dict.fromkeys(("coverage_50", "coverage_90", "coverage_99"), _REAL),
    ),
    "estimates": _schema(
        time=TIME,
        **_PAIR,
        bus=_WHOLE,
        vm_pu=_REAL,
        va_degree=_REAL,
        status=_TEXT,
        prior_version=_WHOLE,
        vm_std_pu=pa.float32(),
        va_std_degree=pa.float32(),
        vm_bound_pu=pa.float32(),
        va_bound_degree=pa.float32(),
    ),
    "detections": _schema(
        time=TIME,
        **_PAIR,
        meter=_TEXT,
        attacked=_FLAG,
        flagged=_FLAG,
        score=pa.float32(),
        scored=_FLAG,
    ),
    "intervals": _schema(
        time=TIME,
        **_PAIR,
        status=_TEXT,
        alarm=_FLAG,
        episode=_WHOLE,
        tve=_REAL,
        success=_FLAG,
        cause=_TEXT,
        silent_failure=_FLAG,
        true_events=_TEXT,
        events_found=_FLAG,
    ),
    "events": _schema(
        time=TIME,
        **_PAIR,
        kind=_TEXT,
        element_type=_TEXT,
        element=_WHOLE,
        size=_REAL,
        probability=_REAL,
        confirmed=_FLAG,
    ),
    "event_states": _schema(time=TIME, scenario=_TEXT, bus=_WHOLE, vm_pu=_REAL, va_degree=_REAL),
    "metrics": _schema(
        **_PAIR,
        prior_version=_WHOLE,
        **dict.fromkeys(_RATES, _REAL),
        **dict.fromkeys(_COUNTS, _WHOLE),
    ),
}
SOURCE_TABLES = ("load", "prices", "load_forecast")
RESULT_TABLES = ("estimates", "detections", "intervals", "events", "event_states", "metrics")
# Those with a partition for every day, which `switching` has not.
TABLES = (*SOURCE_TABLES, "readings", "true_states", "priors", *RESULT_TABLES)


def readings_schema(meters: Iterable[str]) -> pa.Schema:
    return pa.schema([("time", TIME), *((meter, _REAL) for meter in meters)])


def table_of(schema: pa.Schema, rows: int, columns: Mapping[str, Any]) -> pa.Table:
    """Build a table. Times are in seconds; NaN and absent columns are null; a scalar repeats."""
    arrays = []
    for column in schema:
        values = columns.get(column.name)
        if column.name == "time":
            values = (columns["time"] * 1_000_000).astype("int64")
        if isinstance(values, pa.Array):
            arrays.append(values)
        elif getattr(values, "ndim", 0):
            arrays.append(pa.array(values, column.type, from_pandas=True))
        else:
            arrays.append(pa.repeat(pa.scalar(values, column.type, from_pandas=True), rows))
    return pa.Table.from_arrays(arrays, schema=schema)
