"""One incident, in words and pictures."""

from dataclasses import dataclass, field

import numpy as np

from resest.tasks.report.diagram import Layout
from resest.tasks.report.incidents import pictures
from resest.tasks.report.incidents.words import REASONS, Words
from resest.tasks.report.rendering import counted
from resest_core.array_types import Bools, Ints
from resest_core.errors import listing
from resest_core.estimators.base import Status
from resest_core.evaluation import evidence
from resest_core.evaluation.incidents import STATUSES, Incident, IncidentLog, StandingEvent
from resest_core.linalg.statistics import evenly

# Round choices, which bound the page's size and the time to write it.
_NAMED, _CHARTS, _LINES = 12, 3, 4  # meters, meters that are drawn, and causes or events
_FITS, _FEW_FITS = 12, 3  # of least squares, for an incident with pictures and one without


@dataclass(frozen=True)
class Chart:
    meter: str
    measures: str
    picture: bytes


@dataclass(eq=False)
class Story:
    number: int
    incident: Incident
    title: str
    when: str
    causes: list[str]
    reliance: str
    misled: str
    meters_lead: str
    meters: list[str]
    more_meters: int
    where: str = ""
    diagram: bytes = b""
    charts: list[Chart] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Teller:
    """Tells the incidents of a `log`, from the `records` of their days."""

    log: IncidentLog
    estimator: str
    records: evidence.Records
    words: Words

    def story(self, number: int, incident: Incident, layout: Layout | None) -> Story:
        """With a `layout`, it has pictures."""
        words, meters = self.words, self.records.model.meters
        seen = evidence.compare(self.records, incident, self._changed(incident)) if layout else None
        times = self.log.times[self._own_rows(incident)]
        surprise = seen.surprise(meters.std_dev, times) if seen else np.zeros(len(meters))
        lead, involved = self._meters(incident, surprise)
        story = Story(
            number,
            incident,
            words.title(incident),
            words.span(incident.first, incident.last),
            self._causes(incident),
            self._reliance(incident),
            self._misled(incident, _FITS if layout else _FEW_FITS),
            lead,
            meters.name[involved[:_NAMED]].tolist(),
            len(involved[_NAMED:]),
        )
        if layout and seen:
            furthest = np.argsort(-surprise * ~self.records.model.corrections.set_aside)
            shown = (involved if len(involved) else furthest)[:_CHARTS]
            story.charts = [
                Chart(
                    str(meters.name[meter]),
                    words.measures(meter),
                    pictures.readings(seen, meter, words, self.records.predict is not None),
                )
                for meter in shown
                if np.isfinite(seen.readings[:, meter]).any()
            ]
            story.where, story.diagram = self._diagram(incident, layout, involved, shown)
        return story

    def _own_rows(self, incident: Incident) -> Ints:
        """Its snapshots. An event leaves out those with an alarm, which show an attack's effect."""
        rows = np.arange(incident.first, incident.last + 1)
        quiet = rows[~self.log.alarm[rows]]
        return quiet if incident.events and len(quiet) else rows

    def _changed(self, incident: Incident) -> list[str]:
        return [
            event.place
            for other in self.log.events.kept
            if other.first <= incident.last and incident.first <= other.last
            for event in other.events
            if event.kind in ("outage", "tap")
        ]

    def _meters(self, incident: Incident, surprise: np.ndarray) -> tuple[str, Ints]:
        """The words before the list, and the meters, with the furthest from expected first."""
        meters = self.records.model.meters
        if incident.events:
            here = np.flatnonzero(self._at([event.place for event in incident.events]))
            lead = "The meters there are" if len(here) else "There is no meter at that place."
            return lead, here[np.argsort(-surprise[here], kind="stable")]
        involved = self.words.involved(incident)
        steady, order = involved & incident.steady_meters, np.lexsort((-surprise, -incident.flags))
        mean = incident.flags[involved].sum() / incident.snapshots
        if steady.sum() > mean / 2:
            return "Flagged in at least half of its snapshots:", order[steady[order]]
        if mean >= 1:
            lead = f"On average {mean:,.0f} of the {len(meters):,} were flagged. Most often:"
            return lead, order[involved[order]]
        return "No meter was flagged in most of its snapshots.", order[:0]

    def _at(self, places: list[str]) -> Bools:
        """The meters on these elements, and on the ends of branches at those that are buses."""
        meters, grid = self.records.model.meters, self.records.model.grid
        own = np.char.add(np.char.add(meters.element_type, " "), meters.element.astype(str))
        buses = [int(place[4:]) for place in places if place.startswith("bus ")]
        ends = np.flatnonzero(np.isin(grid.end_node, grid.bus_node[np.isin(grid.buses, buses)]))
        model = self.records.model
        return np.isin(own, places) | (model.live & np.isin(model.end[model.channel], ends))

    def _causes(self, incident: Incident) -> list[str]:
        if not incident.events:
            main = incident.causes.most_common(_LINES)
            lines = [
                f"In {counted(count, 'snapshot')}, {cause or 'it was not recorded'}."
                for cause, count in main
            ]
            others = incident.snapshots - sum(count for _, count in main)
            lines += [f"The other {others:,} had other causes."] * bool(others)
            statuses = self.log.status[incident.first : incident.last + 1]
            if self.estimator != "bayes" or STATUSES.index(Status.PRIOR_FALLBACK) in statuses:
                lines.append("A real change of the grid that nobody reported can look like this.")
            return lines
        events = incident.events
        lines = [f"{self.words.event(event)}." for event in events[:_LINES]]
        if rest := dict.fromkeys(event.place for event in events[_LINES:]):
            lines.append(f"There were also changes at {listing(rest)}.")
        return [*lines, _confirmation(events[0])]

    def _reliance(self, incident: Incident) -> str:
        rows = slice(incident.first, incident.last + 1)
        doubted = ~self.log.dependable(self.estimator)[rows]
        if not doubted.any():
            if incident.events:
                return "They have the status ok."
            return "They have the status ok: the estimator allowed for the suspect data."
        status = STATUSES[np.bincount(self.log.status[rows][doubted]).argmax()]
        some = "them" if doubted.all() else f"{doubted.sum():,} of the {len(doubted):,}"
        mostly = " mostly" * (len(set(self.log.status[rows][doubted])) > 1)
        return f"Do not rely on {some}. The estimate{mostly} {reason(status, self.estimator)}."

    def _misled(self, incident: Incident, fits: int) -> str:
        if self.estimator == "wls":
            return "These are its own estimates. Estimate with bayes to see how far it was misled."
        own = self._own_rows(incident)
        sample = np.union1d(own[evenly(len(own), fits)], own[own == incident.peak])
        found = evidence.least_squares_misled(self.records, sample)
        tried = f"the {counted(found.tried, 'snapshot')} that it was tried on"
        if found.failed == found.tried:
            return f"It would have given no estimate at all, in {tried}."
        failed = f" In {found.failed} of them it found no solution." * bool(found.failed)
        if np.isnan(found.distance):
            return f"There is no estimate to compare it with, in {tried}.{failed}"
        rows = slice(incident.first, incident.last + 1)
        size = f"up to {100 * found.distance:,.{2 if found.distance < 0.1 else 0}f}% of the voltage"
        if self.log.dependable(self.estimator)[rows].all():
            claim = f"It would have been off by {size}"
        else:
            claim = f"It differs from these estimates by {size}"
        return f"{claim}, at {self.words.place(f'bus {found.bus}')}, in {tried}.{failed}"

    def _diagram(
        self, incident: Incident, layout: Layout, involved: Ints, shown: Ints
    ) -> tuple[str, bytes]:
        meters = self.records.model.meters
        if incident.events:
            places = [event.place for event in incident.events]
            where = "The place of the event is marked in blue."
        else:
            places = [meters.place(meter) for meter in (involved if len(involved) else shown)]
            which = "flagged meters" if len(involved) else "meters furthest from what was expected"
            where = f"The {which}: a ring at a bus, and a cross at a branch's end."
        if not layout.has(places):
            where = "The diagram does not have the place of this incident."
        picture = pictures.place(layout, places, bool(incident.events))
        return f"{where} Numbers are the indices of buses.", picture


def reason(status: Status, estimator: str) -> str:
    if estimator == "prior-only" and not status.failed:
        return "is the prior's guess, which reads no meter"
    return REASONS[status]


def _confirmation(event: StandingEvent) -> str:
    if event.confirmed == event.snapshots:
        return "A trusted meter or the switching record confirms this."
    when = f"In {event.snapshots - event.confirmed:,} of its snapshots, no" * bool(event.confirmed)
    return (
        f"{when or 'No'} trusted meter or switching record confirms this, so an attacker could "
        "have faked it. Ask the control room whether it happened."
    )
