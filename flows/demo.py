"""`resest demo`: the real flows, on generated files, in a lake of their own."""

import shlex
from argparse import Namespace
from datetime import date

from resest.conf.settings import lake_path, load_settings
from resest.flows.commands import config_path
from resest.flows.console import out, print_outcome
from resest.flows.launch import run_flow, wait_notice
from resest.tasks import synthetic
from resest.tasks.days import DAY, days_from
from resest.tasks.lake import Lake
from resest_core.errors import InputError

_START, _END = date(2018, 2, 1), date(2018, 2, 2)


def demo(given: Namespace) -> int:
    window = load_settings(given.config).prior.window_days
    root = lake_path(given.lake) if given.lake else lake_path(None) / "demo"
    lake = Lake.open(root, create=True, synthetic=True)
    if not lake.synthetic:
        raise InputError(f"{root} holds real data; give the demo a --lake of its own")
    out.print(f"The demo's files are synthetic: NYISO's format, but no real data. Lake: {root}")
    with lake.locked(lambda: wait_notice(lake)):
        synthetic.write_days(root / "source", days_from(_START - window * DAY, _END))
    outcome = run_flow(
        lake,
        "pipeline:backfill",
        start=_START,
        end=_END,
        source=str(root / "source"),
        config=config_path(given),
        workers=given.workers,
    )
    outcome.caption += ", on synthetic data"
    where = f"--lake {shlex.quote(str(root))}"
    outcome.notes = [
        "Next:",
        f"  resest ui {where}",
        f"  resest status {where}",
        f"  resest backfill --start {_START} --end {_END}    # real data, from NYISO's site",
    ]
    print_outcome(outcome, given.verbose)
    return 1 if outcome.failures else 0
