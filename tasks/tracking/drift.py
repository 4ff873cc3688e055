"""The one run in which error, calibration and hyperparameters are plotted night by night."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import pandas as pd

from resest.tasks.days import DAY, start_of
from resest.tasks.totals import read_days
from resest.tasks.tracking.plots import health_plot
from resest.tasks.tracking.store import NOTE, Tracking
from resest_core.arrays import digest

_NAME = "night by night"
_EPOCH = date(1970, 1, 1)
_NIGHTS_DRAWN = 120


def log_night(tracking: Tracking, day: date, metrics: Mapping[str, float]) -> None:
    tracking.log(
        _run(tracking).info.run_id, metrics, step=(day - _EPOCH).days, seconds=start_of(day)
    )


def draw_nights(tracking: Tracking) -> None:
    lake, client, days = tracking.lake, tracking.client, tracking.lake.days("priors")
    days = [day for day in days if (days[-1] - day).days < _NIGHTS_DRAWN]
    if not days:
        return
    run = _run(tracking)
    run_id, mark = run.info.run_id, digest([lake.digest("priors", day) for day in days])
    if run.data.tags.get("drawn") == mark:
        return
    priors = read_days(lake, "priors", days)
    series = {
        name.removeprefix("hyperparameters/"): {
            _EPOCH + point.step * DAY: point.value
            for point in client.get_metric_history(run_id, name)
        }
        for name in sorted(run.data.metrics)
        if name.startswith("hyperparameters/")
    }
    tracking.log_files(run_id, {"night_by_night.png": health_plot(priors, pd.DataFrame(series))})
    client.set_tag(run_id, "drawn", mark)


def _run(tracking: Tracking) -> Any:
    if runs := tracking.runs("training", _NAME):
        run = runs[0]
    else:
        note = (
            "Every night's error, calibration and hyperparameters. **Artifacts** has them in one "
            "picture, by date. Under **Model metrics** a step is a day, counted from 1970."
        )
        run = tracking.start("training", _NAME, {NOTE: note})
    if run.info.status != "FINISHED":
        tracking.client.set_terminated(run.info.run_id)
    return run
