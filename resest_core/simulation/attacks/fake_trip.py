"""An attack that poses as an event."""

from resest_core.array_types import Floats
from resest_core.simulation.episode import Episode
from resest_core.simulation.events import GENERATORS, draw_event, generator_trip


def fake_trip(episode: Episode) -> Floats:
    """The held meters show the power flow after a generator trip that did not happen."""
    # Where no trip has a power flow, there is nothing to report.
    readings, drawn = episode.readings, draw_event(episode, generator_trip, GENERATORS)
    if drawn is not None:
        held = episode.seize_meters()
        readings[:, held] = drawn[1].readings[episode.rows][:, held]
    return readings
