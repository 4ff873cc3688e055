"""Fingerprints of what each result was made from, which tell the current from the stale."""

from dataclasses import dataclass, field
from datetime import date

from resest.tasks.days import DAY, days_from
from resest.tasks.lake import Lake, Stamp
from resest.tasks.schemas import RESULT_TABLES
from resest_core.arrays import digest

Pair = tuple[str, str]  # a scenario and an estimator


@dataclass(frozen=True)
class Recipe:
    """What one pair's results of one day were made from."""

    data: str
    window_days: int
    settings: str
    prior_version: int | None


@dataclass(eq=False)
class Catalogue:
    """The lake's stamps, each read once. Make a new one after writing."""

    lake: Lake
    _stamps: dict[tuple[str, date], Stamp | None] = field(default_factory=dict)

    def stamp(self, table: str, day: date) -> Stamp | None:
        if (table, day) not in self._stamps:
            self._stamps[table, day] = self.lake.stamp(table, day)
        return self._stamps[table, day]

    def inputs(self, first: date, last: date) -> str:
        """A fingerprint of all the input data of these days."""
        tables = ("load", "readings", "prices", "load_forecast")
        stamps = [self.stamp(table, day) for day in days_from(first, last) for table in tables]
        return digest([stamp and stamp.digest for stamp in stamps])

    def behind_results(self, day: date, window_days: int) -> str:
        return self.inputs(day - window_days * DAY, day)

    def recipes(self, day: date, table: str = "metrics") -> dict[Pair, Recipe]:
        stamp = self.stamp(table, day)
        parts = stamp.made_from["parts"] if stamp else []
        return {(scenario, estimator): Recipe(**recipe) for scenario, estimator, recipe in parts}

    def stale_pairs(self, day: date) -> list[Pair]:
        """Results whose data has changed since, or that a killed run wrote only in part."""
        tables = [self.recipes(day, table) for table in RESULT_TABLES]
        recipes = {pair: recipe for table in tables for pair, recipe in table.items()}
        windows = {recipe.window_days for recipe in recipes.values()}
        now = {window: self.behind_results(day, window) for window in windows}
        return [
            pair
            for pair, recipe in recipes.items()
            if recipe.data != now[recipe.window_days]
            or any(table.get(pair) != recipe for table in tables)
        ]
