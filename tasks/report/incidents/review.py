"""What the operator's page says of a whole series."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from resest.tasks.report import figures
from resest.tasks.report.diagram import Layout
from resest.tasks.report.incidents import pictures
from resest.tasks.report.incidents.stories import Story, Teller, reason
from resest.tasks.report.incidents.words import Words, sentence
from resest.tasks.report.rendering import Answer, counted, write_page
from resest_core.errors import listing
from resest_core.estimators.base import Status
from resest_core.evaluation.evidence import Records, unseen_buses
from resest_core.evaluation.incidents import STATUSES, IncidentLog, in_order
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel

# Round choices, which bound the page's size.
_TOLD, _DRAWN, _UNFOLDED = 30, 8, 4  # incidents
_BRIEF, _SUSPECTS, _BUSES, _STRETCHES, _SAMPLED = 30, 200, 60, 3, 8
_LACKS = {
    Status.PRIOR_CARRIED: "The meters did not determine these buses, so their values are only the "
    "prior's guess",
    Status.UNSUPPLIED: "Reported switching cut these buses off from every slack, so they have no "
    "voltage",
}


@dataclass(frozen=True)
class Doubt:
    """The snapshots of one status that should not be relied on."""

    status: Status
    count: int
    reason: str
    longest: list[str]
    more: int  # stretches


@dataclass(frozen=True, eq=False)
class Review:
    """`records_at` gives the records with the model that served at a snapshot."""

    log: IncidentLog
    estimator: str
    records_at: Callable[[int], Records]
    zone: tzinfo
    has_history: bool

    def write(self, path: Path, template: str = "incidents/page.html", **values: Any) -> None:
        values = {
            "answers": self.answers(),
            "most_suspects": _SUSPECTS,
            "unfolded": self.log.largest(_UNFOLDED),
        } | values
        write_page(path, template, review=self, **values)

    @cached_property
    def model(self) -> MeasurementModel:
        return self.records_at(len(self.log.times) - 1).model

    @cached_property
    def words(self) -> Words:
        return Words(self.model, self.log.times, self.zone)

    @property
    def incident_count(self) -> int:
        return self.log.alarms.count + self.log.events.count

    @cached_property
    def stories(self) -> list[Story]:
        drawn, layout, found = self.log.largest(_DRAWN), Layout(self.model.grid), []
        for number, one in enumerate(in_order(self.log.largest(_TOLD)), 1):
            records = self.records_at(one.peak)
            words = Words(records.model, self.log.times, self.zone)
            teller = Teller(self.log, self.estimator, records, words)
            found.append(teller.story(number, one, layout if one in drawn else None))
        return found

    def answers(self) -> list[Answer]:
        return [self._reliance(), self._happened(), self._to_check()]

    def _reliance(self) -> Answer:
        question, total = "Can I rely on these estimates?", len(self.log.times)
        doubted = sum(doubt.count for doubt in self.doubts)
        others = self.log.dependable(self.estimator)
        detail, weak = [], self.estimator != "bayes" or not self.has_history
        if self.doubts:
            main = self.doubts[0]
            when = f"In {main.count:,} snapshots"
            if len(main.longest) == 1:
                when = f"{'From' if main.count > 1 else 'At'} {main.longest[0]}"
            detail.append(f"{when}, the estimate {main.reason}.")
            if rest := doubted - main.count:
                detail.append(f"Another {rest:,} cannot be relied on for other reasons.")
        if others.any():
            alarms = (others & self.log.alarm).sum()
            which = f"The other {others.sum():,}" if doubted else "All of them"
            detail.append(
                f"{which} {'have' if others.sum() > 1 or not doubted else 'has'} the status ok"
            )
            detail[-1] += f", {alarms:,} of them in spite of an alarm." if alarms else "."
            detail += ["False meters that agree with each other would go unseen."] * weak
        if unsupplied := [bus for status, bus in self.log.buses if status == Status.UNSUPPLIED]:
            detail.append(f"At times, switching left bus {listing(sorted(unsupplied), 3)} dead.")
        headline = f"Not in {doubted:,} of the {total:,} snapshots" if others.any() else "No"
        if self.estimator == "bayes" and {doubt.status for doubt in self.doubts} == {
            Status.PRIOR_CARRIED
        }:
            headline = headline if others.any() else "Not at every bus"
            detail.append("The table of states gives each bus a status of its own.")
        if not doubted:
            headline = "Nothing speaks against them" if weak else "Yes"
        return Answer(question, headline, " ".join(detail), not doubted, "reliance")

    @cached_property
    def doubts(self) -> list[Doubt]:
        """The most frequent first."""
        log, found = self.log, []
        doubted = ~log.dependable(self.estimator)
        for code, count in Counter(log.status[doubted].tolist()).most_common():
            edges = np.diff((doubted & (log.status == code)).astype(np.int8), prepend=0, append=0)
            first, stop = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
            longest = np.sort(np.argsort(first - stop, kind="stable")[:_STRETCHES])
            spans = [self.words.span(first[k], stop[k] - 1) for k in longest]
            status, more = STATUSES[code], len(first) - len(spans)
            found.append(Doubt(status, count, reason(status, self.estimator), spans, more))
        return found

    @property
    def limits(self) -> str:
        if self.estimator != "bayes":
            return (
                f"The status of {self.estimator} does not allow for false data, so its estimates "
                "are in doubt whenever the alarm is raised. False meters that agree with each "
                "other can mislead it with no alarm at all. The estimator bayes resists both."
            )
        if not self.has_history:
            return (
                "With no history, the estimator cannot expose false meters that agree with each "
                "other, as when one bus's load is reported at another. A fitted model can."
            )
        return (
            "Even the status ok has a limit: an attacker who stays within the prior's own "
            "uncertainty can move an estimate without raising the alarm. The command resest "
            "analyze says how far, on this grid."
        )

    def _happened(self) -> Answer:
        log, count = self.log, self.incident_count
        largest = log.largest(2)
        detail = [f"{one.when}: {one.title}." for one in self.stories if one.incident in largest]
        headline = counted(count, "incident") if count else "No incident"
        if count > len(largest):
            alarmed = f"{log.alarms.count:,}" if log.alarms.count else "none"
            detail.insert(0, f"False data is suspected in {alarmed} of them. The main two:")
        if log.too_many_brief_alarms:
            headline += ", but too many brief alarms" if not count else ""
            alarms = counted(log.brief_alarms.snapshots, "brief alarm")
            detail.append(f"Chance does not explain the {alarms}.")
        elif not count:
            brief = [
                (log.brief_alarms.count, "brief alarm"),
                (log.brief_events.count, "brief event"),
            ]
            some = " and ".join(counted(*one) for one in brief if one[0])
            detail.append(f"The page lists {some}." if some else "There was no alarm and no event.")
        if blind := sum(doubt.count for doubt in self.doubts if doubt.status.failed):
            detail.append(
                f"Little can be said of the {counted(blind, 'snapshot')} with no estimate."
            )
        good: bool | None = not (count or blind or log.too_many_brief_alarms)
        if good and any(status == Status.PRIOR_CARRIED for status, _ in log.buses):
            good, detail = None, [*detail, "Nothing is known of buses while no meter saw them."]
        return Answer("What happened?", headline, "\n".join(detail), good, "incidents")

    @cached_property
    def brief(self) -> list[tuple[str, str]]:
        kept = in_order(self.log.largest_brief(_BRIEF))
        return [(self.words.span(one.first, one.last), self.words.briefly(one)) for one in kept]

    @property
    def brief_summary(self) -> str:
        log, said = self.log, []
        if alarms := log.brief_alarms.snapshots:
            said.append(
                f"Outside the incidents, the alarm was raised in {counted(alarms, 'snapshot')}. "
                f"Chance alone may raise it in {100 * log.rate:g}% of them, which "
                + (
                    "does not explain so many. Look for false data that comes and goes."
                    if log.too_many_brief_alarms
                    else "would explain this. So would a meter that sends one wrong value."
                )
            )
        if events := log.brief_events.count:
            said.append(
                f"The estimator named {counted(events, 'unconfirmed event')} for fewer than "
                f"{log.fewest} snapshots. An unusual swing of load can look like that."
            )
        return " ".join(said)

    @cached_property
    def _faults(self) -> dict[int, str]:
        """The largest finding of each meter that has one, other than its noise."""
        findings, place = self.model.corrections.findings, self.model.meters.name.tolist().index
        own = findings[(findings.meter != "") & ((findings.kind != "std_dev") | ~findings.applied)]
        return {
            place(one.meter): one.message.removeprefix(f"meter {one.meter}").lstrip(":, ")
            + " (the estimates correct for this)" * one.applied
            for one in own.drop_duplicates("meter").itertuples()
        }

    @cached_property
    def suspects(self) -> list[int]:
        """By how often they were flagged; and the history's largest faults are among the first."""
        flagged = np.flatnonzero(self.log.suspect_meters)
        named = [name for one in self.stories if not one.incident.events for name in one.meters]
        rank = {name: place for place, name in reversed(list(enumerate(named)))}
        names, flags = self.model.meters.name.tolist(), self.log.flags
        often = sorted(flagged.tolist(), key=lambda m: (-flags[m], rank.get(names[m], len(named))))
        return list(dict.fromkeys([*often[:3], *list(self._faults)[:3], *often, *self._faults]))

    def why_suspect(self, meter: int) -> str:
        said = []
        if flags := self.log.flags[meter] * self.log.suspect_meters[meter]:
            numbers = [
                story.number
                for story in self.stories
                if not story.incident.events and story.incident.steady_meters[meter]
            ]
            during = f", in incident{'s' * (len(numbers) > 1)} {listing(numbers, 4)}" * bool(
                numbers
            )
            said.append(f"Flagged in {counted(flags, 'snapshot')}{during}.")
        if meter in self._faults:
            said.append(sentence(f"in the history: {self._faults[meter]}."))
        return " ".join(said)

    def _to_check(self) -> Answer:
        question, names = "Which meters should someone check?", self.model.meters.name
        flagged = [meter for meter in self.suspects if self.log.suspect_meters[meter]]
        faulty = [meter for meter in self._faults if not self.log.suspect_meters[meter]]
        detail = [
            f"{lead} {listing(names[meters], 3)}."
            for lead, meters in (("Flagged:", flagged), ("Faulty in the history:", faulty))
            if meters
        ]
        if detail:
            headline = counted(len(self.suspects), "meter")
            return Answer(question, headline, "\n".join(detail), False, "meters")
        if self.log.alarms.count or any(doubt.status.failed for doubt in self.doubts):
            cannot = "No meter was flagged steadily, which does not show that all are sound."
            return Answer(question, "None was singled out", cannot, None, "meters")
        return Answer(question, "None", "No meter was flagged more often than by chance.", True)

    @cached_property
    def timeline(self) -> pictures.Timeline:
        lanes = [
            ("alarms", figures.RED, self.log.alarm),
            ("events", figures.BLUE, self.log.event),
            ("do not rely", "black", ~self.log.dependable(self.estimator)),
        ]
        return pictures.timeline(self.words, lanes)

    @property
    def unobserved(self) -> list[str]:
        said = []
        for status, lead in _LACKS.items():
            buses = [
                f"{self.words.place(f'bus {bus}')} in {counted(count, 'snapshot')}"
                for (own, bus), count in self.log.buses.most_common()
                if own == status
            ]
            said += [f"{lead}: {listing(buses, _BUSES)}."] * bool(buses)
        # These statuses are a whole snapshot's, and do not tell which of its buses had no meter.
        hiding = [STATUSES.index(one) for one in Status if one not in (Status.OK, *_LACKS)]
        if len(rows := np.flatnonzero(np.isin(self.log.status, hiding))):
            blind = np.flatnonzero(self.log.status == STATUSES.index(Status.UNOBSERVABLE))
            sample = np.union1d(*(some[evenly(len(some), _SAMPLED)] for some in (rows, blind)))
            if unseen := unseen_buses(self.records_at(int(sample[-1])), sample):
                buses = [self.words.place(f"bus {bus}") for bus in unseen]
                said.append(
                    f"In a sample of {len(sample)} snapshots that have no estimate or a doubtful "
                    f"one, no reporting meter determined {listing(buses, _BUSES)}."
                )
        return said
