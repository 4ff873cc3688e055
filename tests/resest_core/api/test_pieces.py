"""A series in pieces, on any number of threads, gives what it gives in one."""

import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import resest_core as rs
from resest_core.api import tables
from resest_core.api.results import TABLES
from resest_core.api.series import series_of
from resest_core.api.stream import pieces
from resest_core.estimators.base import EstimatorOptions
from tests.resest_core.api.station import COLUMNS
from tests.resest_core.api.test_monitor import assert_same, day

pytestmark = pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning")


def in_pieces_of(monkeypatch, size):
    monkeypatch.setattr(pieces, "_MOST", size)
    monkeypatch.setattr(pieces, "_MOST_FOR_REPLAY", size)


def spaced(rows, step):
    given = day()
    times = pd.date_range(given.readings.index[8], periods=len(rows), freq=step, name="time")
    return (table.iloc[rows].set_axis(times) for table in (given.readings, given.auxiliary))


# Row 11 is clean, and at row 12 a load shifts suddenly; each such pair straddles two pieces.
@pytest.mark.parametrize(
    ("rows", "step", "size", "switched"),
    [
        (range(24), "15min", 12, False),
        (range(24), "15min", 4, True),
        ([10, 11] * 24 + [12] * 2 + [11] * 46, "10s", 48, False),  # the replay fills the memory
        ([10, 11] + [0] * 46 + [12] * 2 + [11] * 46, "10s", 48, False),  # an attack fills it not
    ],
)
def test_the_alarms_memory_crosses_from_piece_to_piece(monkeypatch, rows, step, size, switched):
    readings, auxiliary = spaced(list(rows), step)
    readings.iloc[np.equal(rows, 0), 3] += 500
    changes = [(readings.index[at], "line", 15, "in_service", at == 7) for at in (7, 9)]
    switching = pd.DataFrame(changes * switched, columns=COLUMNS)

    def estimated(workers):
        with warnings.catch_warnings(record=True, action="always") as said:
            found = rs.estimate_series(
                day().prior, readings, auxiliary, switching=switching, workers=workers
            )
        return found, [str(one.message) for one in said]

    whole, warned = estimated(1)
    assert "within half an hour" in whole.alarms.cause[list(rows).index(12)]
    in_pieces_of(monkeypatch, size)
    (serial, _), (parallel, warned_too) = estimated(1), estimated(3)
    assert_same([serial], whole)
    assert warned_too == warned
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(parallel, name), getattr(serial, name), check_exact=True
        )


def test_an_error_in_a_late_piece_is_raised_and_leaves_no_thread(monkeypatch):
    in_pieces_of(monkeypatch, 4)
    given, before = day(), threading.active_count()
    with pytest.raises(rs.InputError, match="workers is 0"):
        rs.estimate_series(given.prior, given.readings, workers=0)

    def finish(found):
        if found.alarms.time[0] > given.readings.index[20]:
            raise OSError("full")

    rows = tables.timed_rows(given.readings, "readings")
    series = series_of(given.prior, rows, given.auxiliary, "wls", EstimatorOptions())
    with pytest.raises(OSError, match="full"):
        list(series.pieces(finish, 2))
    assert threading.active_count() == before


def test_little_is_held_but_the_results(monkeypatch):
    in_pieces_of(monkeypatch, 50)
    given = day()
    readings, auxiliary = spaced([8] * 1000, "5min")
    readings = readings.fillna(given.readings.iloc[9])
    rs.estimate_series(given.prior, readings[:100], auxiliary, estimator="prior-only")
    tracemalloc.start()
    found = rs.estimate_series(given.prior, readings, auxiliary, estimator="prior-only", workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * sum(getattr(found, name).memory_usage().sum() for name in TABLES)
