"""The flow that reproduces the paper's experiments."""

from datetime import date
from pathlib import Path

import pandas as pd
from pydantic import PositiveInt

from resest.flows import steps
from resest.flows.runtime.arguments import day_range, replay_choices
from resest.flows.runtime.login import lake_flow
from resest.flows.runtime.run import Run, open_run
from resest.tasks.compute import trials as trials_of
from resest.tasks.days import format_days
from resest.tasks.lake.partitions import replace_file
from resest.tasks.outcome import Outcome
from resest.tasks.readers.result_files import write_csv
from resest.tasks.report import paper_figures
from resest.tasks.reproduce import run_trials
from resest.tasks.tracking.reproductions import log_reproduction
from resest_core.errors import InputError
from resest_core.evaluation.experiments import PAPER_ESTIMATORS


@lake_flow(flow_run_name="reproduce {start} to {end}", persist_result=False)
def reproduce(
    start: date,
    end: date,
    out: str,
    trials: PositiveInt = 200,
    estimators: list[str] | None = None,
    lake: str | None = None,
    config: str | None = None,
    force: bool = False,
    workers: PositiveInt | None = None,
) -> Outcome:
    """Run the paper's experiments, and write its figures and their numbers.

    Parameters
    ----------
    start : datetime.date or str
        The first New York day.
    end : datetime.date or str
        The last day, included.
    out : str
        The folder for the figures and their numbers.
    trials : int, default 200
        The number of trials for each point of a curve.
    estimators : list of str, optional
        Estimators to add to the paper's.
    lake : str, optional
        The lake's folder. The default is ``RESEST_LAKE``, else ``./data_lake``.
    config : str, optional
        A TOML file of settings.
    force : bool, default False
        Redo what is current too.
    workers : int, optional
        The number of local processes. The default is one for each core.

    Returns
    -------
    Outcome
        The counts of days of trials, and the table of success against the share attacked.

    Raises
    ------
    PartlyFailed
        If the lake has none of the days with their history, or its readings are not the twin's.
    InputError
        If the days are not a valid range, or there is no lake.
    SettingsError
        If `config` cannot be read, or holds a wrong setting.

    Examples
    --------
    Four trials a point, on two days that have been backfilled:

    >>> from resest import flows
    >>> days, quick = ("2018-03-10", "2018-03-11"), {"trials": 4, "workers": 1}
    >>> outcome = flows.reproduce(
    ...     *days, "figures", estimators=["bayes"], config="settings.toml", **quick
    ... )
    >>> outcome.done["days of trials run"]
    2
    """
    days = day_range(start, end)
    with open_run("reproduce", lake, config, n_workers=workers) as run:
        names = (
            replay_choices(run.workspace.settings, ["clean"], estimators)[1] if estimators else []
        )
        days = _days_with_history(run, days)
        jobs = trials_of.plan_days(
            run.workspace, days, trials, [n for n in names if n not in PAPER_ESTIMATORS]
        )
        due = [job for job in jobs if force or not job.path.exists()]
        run.outcome.done["days of trials run"] += len(list(run.map(run_trials, due, len(due))))
        run.outcome.done["days of trials current"] += len(jobs) - len(due)
        if not run.outcome.failures:
            _publish(run, trials_of.gather(jobs), f"{start} to {end}", Path(out))
    return run.outcome


def _days_with_history(run: Run, days: list[date]) -> list[date]:
    workspace, lake = run.workspace, run.workspace.lake
    if not workspace.simulated:
        raise InputError(
            "the experiments need the twin's truth; use a lake without readings.folder"
        )
    steps.make_readings(run, [*steps.history_before(run, days[0]), *days])
    held = set(lake.days("readings")) & set(lake.days("prices"))
    least = max(workspace.settings.prior.min_days, 1)
    usable = [
        d for d in days if d in held and len(held & set(steps.history_before(run, d))) >= least
    ]
    fix = f"run `resest backfill --start {days[0]} --end {days[-1]}`"
    if not usable:
        raise InputError(f"the lake has none of these days with their history; {fix}")
    if len(usable) < len(days):
        left_out = format_days(set(days) - set(usable))
        run.outcome.warnings.append(
            f"no trials on {left_out}: the lake lacks them or their history"
        )
    return usable


def _publish(run: Run, trials: pd.DataFrame, span: str, out: Path) -> None:
    numbers = paper_figures.tables(trials, run.workspace.settings.scoring.success_tve)
    label = f"{span} (synthetic)" if run.workspace.lake.synthetic else span
    pictures = paper_figures.pictures(numbers, label)
    for name, table in numbers.items():
        write_csv(out / f"{name}.csv", table)
    for name, picture in pictures.items():
        replace_file(out / name, picture)
    files = pictures | {f"{name}.csv": (out / f"{name}.csv").read_bytes() for name in numbers}
    log_reproduction(run.registry.tracking, span, numbers, files)
    rates = numbers["sensor_bias"].query("attacked_percent % 10 == 0")
    wide = rates.pivot(index="estimator", columns="attacked_percent", values="success_percent")
    run.outcome.caption = "Success, %, against the share of meters attacked"
    run.outcome.table = [["estimator", *(f"{share:g}%" for share in wide)]]
    run.outcome.table += [
        [name, *(f"{value:.1f}" for value in row)] for name, row in wide.iterrows()
    ]
    run.outcome.notes.append(f"Figures and their numbers: {out}")
