"""Put the report's page together."""

import base64
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import jinja2
import pandas as pd

from resest.tasks.lake.partitions import Lake, replace_file
from resest.tasks.lake.totals import percent, read_days
from resest.tasks.report import charts, figures
from resest.tasks.report.contents import Contents, when
from resest.tasks.report.diagram import one_line_diagram
from resest.tasks.tracking.plots import health_plot
from resest_core.errors import InputError

_MEASURES = {
    "success": "Intervals right at every bus, % (of those under attack or an event, if any)",
    "silent_failures": "Silent failures, % of the same intervals",
    "events_found": "Events found, % of the intervals under one",
    "alarm_rate": "Intervals with an alarm, %",
    "f1": "F1 over meters, %",
}


def write_report(lake: Lake, days: Sequence[date], path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give --out a file, such as {path / 'report.html'}")
    metrics = read_days(lake, "metrics", days)
    if metrics.empty:
        raise InputError(
            f"{lake.root} has no results for these days; run `resest backfill --start {days[0]} "
            f"--end {days[-1]}`"
        )
    contents = Contents(lake, list(days), metrics)
    over_time, bus = charts.bus_over_time(contents)
    pictures = {
        "bus": over_time,
        "meters": charts.meters_over_time(contents),
        "diagram": one_line_diagram(contents),
        "curves": charts.precision_against_recall(contents),
        "health": health_plot(contents.priors) if len(contents.priors) else None,
    }
    detections = contents.rows("detections", contents.shown, columns=["meter", "flagged"])
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    html = template.render(
        report=contents,
        grid=lake.marker["grid"]["network"],
        bus=bus,
        pictures={
            name: data and base64.b64encode(data).decode() for name, data in pictures.items()
        },
        measures={
            title: contents.totals[column].dropna().to_dict()
            for column, title in _MEASURES.items()
            if contents.totals[column].notna().any()
        },
        most_flagged=detections.meter[detections.flagged].value_counts().head(5).to_dict(),
        colour=figures.colour,
        percent=percent,
        known=pd.notna,
        when=when,
    )
    replace_file(path, html.encode())
