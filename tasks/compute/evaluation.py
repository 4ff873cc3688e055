"""One scenario and estimator on one day, as rows of the lake's four result tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from resest.tasks.lake.catalogue import Pair
from resest.tasks.lake.schemas import SCHEMAS, table_of
from resest_core.array_types import Arrays, Bools, Floats
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
from resest_core.grid.grid import total_vector_error
from resest_core.simulation.episode import AttackContext
from resest_core.simulation.scenarios import Falsified


@dataclass(frozen=True, eq=False)
class Evaluation:
    """With no `rules` there is no truth, and the columns that need it are left null."""

    pair: Pair
    prior_version: int | None
    context: AttackContext
    falsified: Falsified
    results: EstimateBatch
    rules: scoring.ScoreOptions | None
    intervals_in_day: int

    def table(self, name: str) -> pa.Table:
        columns, seconds = getattr(self, f"_{name}")(), self.context.seconds
        rows = np.size(next(iter(columns.values())))
        columns |= {"time": np.repeat(seconds, rows // len(seconds))}
        columns |= {"scenario": self.pair[0], "estimator": self.pair[1]}
        return table_of(SCHEMAS[name], rows, columns | {"prior_version": self.prior_version})

    @cached_property
    def _errors(self) -> Floats:
        grid = self.context.model.grid
        return total_vector_error(grid, self.results.usable_states, self.context.states)

    def _labels(self, rules: scoring.ScoreOptions) -> list[Bools]:
        shift = self.falsified.readings - self.context.readings
        labels = scoring.label_meters(shift, self.context.model.sigma, rules)
        return [self.results.spread_to_meters(label) for label in labels]

    def _estimates(self) -> Arrays:
        return self.results.by_bus()

    def _detections(self) -> Arrays:
        columns = self.results.by_meter()
        if self.rules:
            columns["attacked"], columns["scored"] = self._labels(self.rules)
        return columns

    def _intervals(self) -> Arrays:
        columns: Arrays = {
            "status": self.results.status.astype(object),
            "alarm": self.results.alarm,
        }
        if self.rules:
            episode = self.falsified.episode
            columns |= {"tve": self._errors, "success": self._errors <= self.rules.success_tve}
            columns["episode"] = pa.array(episode, mask=episode < 0)
        return columns

    def _metrics(self) -> Arrays:
        results, seconds, episode = self.results, self.context.seconds, self.falsified.episode
        flagged, score = map(results.spread_to_meters, (results.flagged, results.score))
        metrics: Arrays = {
            "intervals": len(seconds),
            "skipped_intervals": max(self.intervals_in_day - len(seconds), 0),
            "failed_estimates": int(results.failed.sum()),
            "handovers": results.handovers,
            "alarms": int(results.alarm.sum()),
            "readings": int(results.spread_to_meters(np.isfinite(self.falsified.readings)).sum()),
            "flagged_readings": int(flagged.sum()),
        }
        if self.rules:
            attacked, scored = self._labels(self.rules)
            metrics |= scoring.state_scores(self._errors, episode, self.rules)
            metrics |= scoring.meter_scores(attacked, scored, flagged, score)
            metrics |= scoring.alarm_scores(results.alarm, episode, seconds)
        return metrics
