"""One scenario and estimator on one day, as rows of the lake's result tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from resest.tasks.lake.catalogue import Pair
from resest.tasks.lake.schemas import SCHEMAS, table_of
from resest_core.array_types import Arrays
from resest_core.estimators.base import Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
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
        columns.setdefault("time", np.repeat(seconds, rows // len(seconds)))
        columns |= {"scenario": self.pair[0], "estimator": self.pair[1]}
        return table_of(SCHEMAS[name], rows, columns | {"prior_version": self.prior_version})

    def _estimates(self) -> Arrays:
        return self.results.by_bus()

    def _detections(self) -> Arrays:
        columns = self.results.by_meter()
        if self.rules:
            shift = self.falsified.readings - self.falsified.honest
            labels = scoring.label_meters(shift, self.context.model.sigma, self.rules)
            columns["attacked"], columns["scored"] = map(self.results.spread_to_meters, labels)
        return columns

    def _intervals(self) -> Arrays:
        results, played = self.results, self.falsified
        columns: Arrays = {
            "status": results.status.astype(object),
            "alarm": results.alarm,
            "cause": results.cause.astype(object),
        }
        if self.rules:
            errors, found = (
                scoring.state_errors(played, results),
                scoring.events_found(played, results),
            )
            happened = [
                ", ".join(f"{e.kind} {e.element_type} {e.element}" for e in standing) or None
                for standing in played.events
            ]
            columns |= {
                "tve": errors,
                "success": errors <= self.rules.success_tve,
                "episode": pa.array(played.episode, mask=~played.under_attack),
                "silent_failure": scoring.silent_failures(results, played.states, self.rules),
                "true_events": pa.array(happened, pa.string()),
                "events_found": pa.array(found, mask=~played.under_event),
            }
        return columns

    def _events(self) -> Arrays:
        columns = self.results.by_event()
        return {"time": self.context.seconds[columns.pop("interval")]} | columns

    def _event_states(self) -> Arrays:
        grid, rows = self.context.model.grid, np.flatnonzero(self.falsified.under_event)
        voltage = grid.voltages(self.falsified.states[rows]).ravel() if len(rows) else np.zeros(0)
        return {
            "time": np.repeat(self.context.seconds[rows], len(grid.buses)),
            "bus": np.tile(grid.buses, len(rows)),
            "vm_pu": np.abs(voltage),
            "va_degree": np.degrees(np.angle(voltage)),
        }

    def _metrics(self) -> Arrays:
        results, seconds = self.results, self.context.seconds
        metrics: Arrays = {
            "intervals": len(seconds),
            "skipped_intervals": max(self.intervals_in_day - len(seconds), 0),
            "failed_estimates": int(results.failed.sum()),
            "handovers": results.handovers,
            "alarms": int(results.alarm.sum()),
            "readings": int(results.spread_to_meters(np.isfinite(self.falsified.readings)).sum()),
            "flagged_readings": int(results.by_meter()["flagged"].sum()),
            "event_rows": sum(map(len, results.events)),
            "unconfirmed_intervals": int((results.status == Status.UNCONFIRMED).sum()),
        }
        if self.rules:
            metrics |= scoring.day_scores(self.falsified, results, seconds, self.rules)
        return metrics
