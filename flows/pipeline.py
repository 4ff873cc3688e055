"""The flows. Each raises an error if any part failed, after doing all that it could.

Parameters that they share:
    lake: the lake's folder; else `RESEST_LAKE`, else ./data_lake.
    config: a TOML file of settings.
    force: redo what is current too.
    workers: local processes; all cores by default.
    dask: the address of a Dask scheduler, to use in place of local processes.
"""

from datetime import date

from prefect.runtime import flow_run
from pydantic import PositiveInt

from resest.flows import steps
from resest.flows.runtime.arguments import checked_choices, day_range
from resest.flows.runtime.login import lake_flow
from resest.flows.runtime.run import open_run
from resest.tasks.days import DAY, NEW_YORK
from resest.tasks.lake.schedule import catch_up
from resest.tasks.outcome import Outcome


@lake_flow(persist_result=False)
def ingest(
    start: date | None = None,
    end: date | None = None,
    source: str | None = None,
    lake: str | None = None,
    config: str | None = None,
    force: bool = False,
) -> Outcome:
    """Store NYISO's load, prices and load forecast, from a URL, a folder or a file."""
    days = day_range(start, end)
    with open_run("ingest", lake, config, create=True, force=force) as run:
        steps.ingest(run, source, days)
    return run.outcome


@lake_flow(flow_run_name="train {day}", persist_result=False)
def train(
    day: date, lake: str | None = None, config: str | None = None, force: bool = False
) -> Outcome:
    """Fit, validate and register the prior for a day, from the days before it."""
    with open_run("train", lake, config, force=force, n_workers=1) as run:
        steps.make_readings(run, steps.history_before(run, day))
        steps.train(run, [day])
    return run.outcome


@lake_flow(flow_run_name="replay {start} to {end}", persist_result=False)
def replay(
    start: date,
    end: date,
    scenarios: list[str] | None = None,
    estimators: list[str] | None = None,
    lake: str | None = None,
    config: str | None = None,
    force: bool = False,
    workers: PositiveInt | None = None,
    dask: str | None = None,
) -> Outcome:
    """Estimate every 5-minute interval under each scenario, and score the estimates."""
    days = day_range(start, end)
    with open_run("replay", lake, config, force=force, n_workers=workers, dask=dask) as run:
        choices = checked_choices(run.workspace, scenarios, estimators)
        steps.make_readings(run, [*steps.history_before(run, start), *days])
        steps.replay(run, days, *choices)
    return run.outcome


@lake_flow(flow_run_name="backfill {start} to {end}", persist_result=False)
def backfill(
    start: date,
    end: date,
    source: str | None = None,
    scenarios: list[str] | None = None,
    estimators: list[str] | None = None,
    lake: str | None = None,
    config: str | None = None,
    force: bool = False,
    workers: PositiveInt | None = None,
    dask: str | None = None,
) -> Outcome:
    """Ingest, train and replay, fetching the history that the first day's prior needs."""
    days = day_range(start, end)
    with open_run(
        "backfill", lake, config, create=True, force=force, n_workers=workers, dask=dask
    ) as run:
        choices = checked_choices(run.workspace, scenarios, estimators)
        history = steps.history_before(run, start)
        steps.ingest(run, source, days, history)
        steps.make_readings(run, [*history, *days])
        steps.train(run, days)
        steps.replay(run, days, *choices)
    return run.outcome


@lake_flow(persist_result=False)
def nightly(lake: str | None = None, config: str | None = None) -> Outcome:
    """Bring the lake up to yesterday, train today's prior, and write the report."""
    # Runs start early and late, so the day comes from the schedule and not from the clock.
    today = flow_run.scheduled_start_time.astimezone(NEW_YORK).date()
    with open_run("nightly", lake, config, create=True) as run:
        choices = checked_choices(run.workspace, None, None)
        days = catch_up(run.workspace, today - DAY, config, run.outcome)
        history = steps.history_before(run, days[0])
        steps.ingest(run, None, days, history)
        steps.make_readings(run, [*history, *days])
        steps.train(run, [*days, today])
        steps.replay(run, days, *choices)
        steps.report(run, today - DAY)
    return run.outcome
