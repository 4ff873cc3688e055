"""The commands that work on a lake: each checks what it can at once, then starts its flow."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from resest.conf.settings import lake_path, load_settings
from resest.flows.cli import serving
from resest.flows.cli.launch import run_flow, wait_notice
from resest.flows.runtime.arguments import checked_choices, day_range, out_folder, replay_choices
from resest.flows.runtime.console import out, print_outcome
from resest.tasks.lake.partitions import Lake
from resest.tasks.nyiso.sources import check_source
from resest.tasks.tracking.location import follow_move
from resest.tasks.workspace import Study


def ingest(given: Namespace) -> int:
    days = day_range(given.start, given.end)
    study = _open_for_source(given, bool(days))
    span = {"start": given.start, "end": given.end}
    return launch(study, given, "pipeline:ingest", **span, source=given.source, force=given.force)


def train(given: Namespace) -> int:
    day_range(given.day, given.day)
    study = open_study(given)
    study.check_grid()
    return launch(study, given, "pipeline:train", day=given.day, force=given.force)


def replay(given: Namespace) -> int:
    parameters = _replay_parameters(given)
    study = open_study(given)
    _check_against_grid(study, given)
    return launch(study, given, "pipeline:replay", **parameters)


def backfill(given: Namespace) -> int:
    parameters = _replay_parameters(given)
    study = _open_for_source(given, True)
    _check_against_grid(study, given)
    return launch(study, given, "pipeline:backfill", source=given.source, **parameters)


def reproduce(given: Namespace) -> int:
    day_range(given.start, given.end)
    study = open_study(given)
    study.check_grid()
    if given.estimator:
        replay_choices(study.settings, ["clean"], given.estimator)
    shared = {name: getattr(given, name) for name in ("start", "end", "trials", "force", "workers")}
    folder = str(out_folder(given.out))
    return launch(
        study, given, "reproduction:reproduce", out=folder, estimators=given.estimator, **shared
    )


def report(given: Namespace) -> int:
    from resest.tasks.report.page import write_report

    days, study = day_range(given.start, given.end), open_study(given)
    write_report(study.lake, days, Path(given.out))
    out.print(f"Wrote {given.out}")
    return 0


def serve(given: Namespace) -> int:
    replay_choices(load_settings(given.config), None, None)
    study = _open_for_source(given, True)
    study.check_grid()
    serving.serve(study.lake, study.settings, config_path(given))
    return 0


def secure(given: Namespace) -> int:
    serving.secure(Lake.open(lake_path(given.lake)))
    return 0


def ui(given: Namespace) -> int:
    study = open_study(given)
    serving.ui(study.lake, given.port or study.settings.ports.mlflow)
    return 0


def open_study(given: Namespace, create: bool = False) -> Study:
    settings = load_settings(given.config)
    lake = Lake.open(lake_path(given.lake), create)
    follow_move(lake)
    return Study(lake, settings)


def config_path(given: Namespace) -> str | None:
    return str(Path(given.config).resolve()) if given.config else None


def launch(study: Study, given: Namespace, entry: str, **parameters: Any) -> int:
    outcome = run_flow(study.lake, entry, config=config_path(given), **parameters)
    print_outcome(outcome, given.verbose)
    return 1 if outcome.failures else 0


def _open_for_source(given: Namespace, has_days: bool) -> Study:
    """No lake is made for a source that is wrong."""
    source = getattr(given, "source", None) or load_settings(given.config).source.location
    check_source(Lake(lake_path(given.lake)), source, has_days)
    return open_study(given, create=True)


def _check_against_grid(study: Study, given: Namespace) -> None:
    study.check_grid()
    if given.config or given.scenario:
        with study.lake.locked(lambda: wait_notice(study.lake)):
            checked_choices(study, given.scenario, given.estimator)


def _replay_parameters(given: Namespace) -> dict[str, Any]:
    day_range(given.start, given.end)
    if given.scenario or given.estimator or given.config:
        replay_choices(load_settings(given.config), given.scenario, given.estimator)
    shared = {name: getattr(given, name) for name in ("start", "end", "force", "workers", "dask")}
    return shared | {"scenarios": given.scenario, "estimators": given.estimator}
