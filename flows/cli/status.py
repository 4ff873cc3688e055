"""`resest status`."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from resest.conf.settings import lake_path, load_settings
from resest.flows.runtime.console import out, print_table
from resest.tasks.days import days_from, format_days
from resest.tasks.lake.partitions import MARKER, Lake
from resest.tasks.lake.status import LakeStatus, lake_status
from resest.tasks.lake.upgrades import OtherVersions
from resest.tasks.tracking.location import follow_move


def status(given: Namespace) -> int:
    root, settings = lake_path(given.lake), load_settings(given.config)
    # To a monitor, a lake that was never made is one that is behind.
    lake = Lake.open(root) if (root / MARKER).exists() else Lake(root)
    follow_move(lake)
    config = str(Path(given.config).resolve()) if given.config else None
    found = lake_status(lake, settings.nightly, config=config)
    if given.json:
        print(json.dumps(asdict(found), indent=2, default=str))
    elif found.format is None:
        demo = (
            f" The demo's is at --lake {root / 'demo'}."
            if (root / "demo" / MARKER).exists()
            else ""
        )
        out.print(f"No lake at {root}: `resest backfill` or `resest serve` makes one.{demo}")
    else:
        _print(found)
    return int(given.check and bool(found.behind))


def _print(found: LakeStatus) -> None:
    grid = f", grid {found.grid['network']}" if found.grid else ""
    out.print(f"{found.lake} ({'synthetic' if found.synthetic else 'real'} data{grid})\n")
    rows, gaps = [["table", "days", "first", "last", "data quality"]], {}
    for name, table in found.tables.items():
        first, last = (str(day or "–") for day in (table.first, table.last))
        rows.append([name, str(table.days), first, last, table.remarks])
        if table.gaps:
            gaps[name] = format_days(day for gap in table.gaps for day in days_from(*gap))
    print_table(rows, numeric=False)
    lines = [
        f"Gaps in {', '.join(name for name in gaps if gaps[name] == days)}: {days}"
        for days in dict.fromkeys(gaps.values())
    ]
    champion, run = found.champion, found.last_run
    if champion:
        age = "" if found.synthetic else f", {champion['age_days']} days old"
        lines.append(f"Champion: version {champion['version']}, for {champion['day']}{age}")
    else:
        lines.append("Champion: none")
    if run:
        lines.append(f"Last run: {run['flow']}, started {run['started']}: {run['state']}")
        lines += [f"  {failure}" for failure in run.get("failures", [])]
    lines += [f"Behind: {reason}" for reason in found.behind] or ["Up to date."]
    lines += _other_versions(found.algorithms)
    lines += [f"Warning: {warning}" for warning in found.warnings]
    out.print("\n" + "\n".join(lines))


def _other_versions(found: OtherVersions) -> list[str]:
    lines = [
        f"Made by {which} {name}: the {what} of {format_days(days)}"
        for which, things in (("a newer", found.newer), ("an older", found.older))
        for what, algorithms in things.items()
        for name, days in algorithms.items()
    ]
    if found.commands:
        lines += ["To redo what is older:", *(f"  {command}" for command in found.commands)]
    return lines
