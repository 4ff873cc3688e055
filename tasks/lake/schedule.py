"""Which days a nightly run owes. It asks the lake, since a stopped scheduler forgets its runs."""

import shlex
from datetime import date

from resest.tasks.days import DAY, days_from, runs_of
from resest.tasks.lake.catalogue import Catalogue
from resest.tasks.outcome import Outcome
from resest.tasks.workspace import Workspace


def catch_up(
    workspace: Workspace, yesterday: date, config: str | None, outcome: Outcome
) -> list[date]:
    """The recent days since the lake began. Older gaps are reported in `outcome`."""
    lake, replayed = workspace.lake, set(workspace.lake.days("metrics"))
    since = lake.read_json("nightly.json").get("since")  # a first night that failed is owed too
    began = min([yesterday, *replayed, *([date.fromisoformat(since)] if since else [])])
    if since is None:
        lake.write_json("nightly.json", {"since": yesterday})
    first = max(began, yesterday - (workspace.settings.nightly.catch_up_days - 1) * DAY)
    where = ["--lake", str(lake.root), *(["--config", config] if config else [])]
    # History that arrives late can make results stale too, as far back as this run fetches.
    reach, catalogue = first - workspace.settings.prior.window_days * DAY, Catalogue(lake)
    stale = {day for day in replayed if reach <= day < first and catalogue.stale_pairs(day)}
    for start, end in runs_of(set(days_from(began, first - DAY)) - replayed | stale):
        command = shlex.join(
            ["resest", "backfill", "--start", str(start), "--end", str(end), *where]
        )
        outcome.warnings.append(
            f"days too old for the nightly run are missing or stale; run `{command}`"
        )
    return days_from(first, yesterday)
