"""What other versions of the algorithms made in a lake, and the commands that redo the older."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from resest.tasks.days import DAY, days_from, runs_of
from resest.tasks.lake.catalogue import Catalogue, algorithms_of
from resest_core import versions

# For `readings`, `priors` and `results`: the days on which each algorithm is at another version.
DaysByAlgorithm = dict[str, dict[str, list[date]]]


@dataclass(frozen=True)
class OtherVersions:
    older: DaysByAlgorithm = field(default_factory=dict)
    newer: DaysByAlgorithm = field(default_factory=dict)
    commands: list[str] = field(default_factory=list)


def other_versions(catalogue: Catalogue, config: str | None) -> OtherVersions:
    found = OtherVersions()
    for what, day, record, wanted in _records(catalogue):
        for days, names in (
            (found.older, versions.older(record, wanted)),
            (found.newer, versions.newer(record)),
        ):
            for name in names:
                listed = days.setdefault(what, {}).setdefault(name, [])
                if day not in listed[-1:]:
                    listed.append(day)
    where = ["--lake", str(catalogue.lake.root), *(["--config", config] if config else [])]
    for words in _commands(catalogue, found.older):
        found.commands.append(shlex.join(["resest", *words, *where]))
    return found


def _records(catalogue: Catalogue) -> Iterator[tuple[str, date, dict[str, int], dict[str, int]]]:
    """Each stored thing and its day, the algorithms that made it, and those that would now."""
    lake, serving = catalogue.lake, {}
    if (lake.marker.get("grid") or {}).get("readings") == "the twin":
        for day in lake.days("readings"):
            if provenance := catalogue.provenance("readings", day):
                yield "readings", day, provenance.algorithms, versions.installed("twin")
    for day in lake.days("priors"):
        provenance = catalogue.provenance("priors", day)
        if provenance and (rows := lake.read("priors", day, ["kind", "accepted"])):
            row = rows.to_pylist()[0]
            yield "priors", day, provenance.algorithms, versions.installed(f"prior/{row['kind']}")
            if row["accepted"] and not versions.newer(provenance.algorithms):
                serving[day] = provenance.algorithms
    for day in lake.days("metrics"):
        for pair, recipe in catalogue.recipes(day).items():
            yield "results", day, recipe.algorithms, algorithms_of(pair) | serving.get(day, {})


def _commands(catalogue: Catalogue, older: DaysByAlgorithm) -> list[list[str]]:
    """A backfill redoes its window's readings too, so days of mere history need no command."""
    readings, priors, results = (
        {day for days in older.get(what, {}).values() for day in days}
        for what in ("readings", "priors", "results")
    )
    if catalogue.lake.synthetic:
        return [["demo"]] if older else []
    replayed = set(catalogue.lake.days("metrics"))
    for day in replayed if readings else ():
        window = max((recipe.window_days for recipe in catalogue.recipes(day).values()), default=0)
        if readings.intersection(days_from(day - window * DAY, day)):
            results.add(day)
    return [
        ["backfill", "--start", str(start), "--end", str(end)]
        for start, end in runs_of(results | priors & replayed)
    ] + [["train", "--day", str(day)] for day in sorted(priors - replayed)]
