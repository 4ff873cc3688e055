"""Fit a prior and estimate with it, on pandas tables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from resest_core.api import clock, tables
from resest_core.api.live.standing import Auxiliary, warn_of_gaps
from resest_core.api.options import checked_options, checked_workers
from resest_core.api.results import Estimates
from resest_core.api.stream.pieces import Series
from resest_core.api.stream.rows import TimedRows
from resest_core.api.switching import parse_switching
from resest_core.array_types import Ints
from resest_core.errors import InputError, InputWarning, listing
from resest_core.estimators import estimator_named
from resest_core.estimators.base import EstimatorOptions
from resest_core.grid.switching import Switching
from resest_core.identification.findings import broken_parts
from resest_core.identification.screening import raise_if_serious
from resest_core.identification.whole import identified_history
from resest_core.linalg.statistics import evenly
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.base import Prior
from resest_core.priors.kinds import PRIORS
from resest_core.priors.prediction import PriorPrediction
from resest_core.priors.training import PriorOptions, Trained, require_snapshots, train

_MOST_SNAPSHOTS = 20_000  # a longer history is thinned evenly; a round choice
_MOST_READINGS = 100_000_000  # and so is one with more readings, which take 0.8 GB a copy


def fit_prior(
    net: Any,
    meters: pd.DataFrame,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame | None = None,
    *,
    timezone: str | None = None,
    switching: pd.DataFrame | None = None,
    as_stated: bool = False,
) -> Prior:
    """Learn from a history what the meters of a network should read.

    It also learns how the meters and the branches differ from their stated values, corrects the
    model for that, and lists it in `Prior.findings`.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        The network, as it is usually switched. Its power flow must converge. It is not changed.
    meters : pandas.DataFrame
        A row for each meter: ``meter`` (its name), ``measurement_type`` (``p``, ``q``, ``v``,
        ``va``, ``i`` or ``ia``), ``element_type``, ``element``, ``side`` and ``std_dev``, as in
        pandapower; and optionally ``trusted``, true for a meter that an attacker cannot reach.
    readings : pandas.DataFrame
        ``time``, as a column or the index, and a column for each meter, in MW, Mvar, per unit
        and degrees; or a long table, with ``tag``, ``time`` and ``value`` for each reading. It
        needs 100 snapshots, and ideally has two weeks or more.
    auxiliary : pandas.DataFrame, optional
        ``time`` and any numeric columns that help to predict the readings, such as prices.
    timezone : str, optional
        The zone of times that have no offset, and of the daily cycle. The default is UTC.
    switching : pandas.DataFrame, optional
        How the grid differed from `net` during the history; see `estimate_series`.
    as_stated : bool, default False
        Use the network and the meter list as they are. The findings are listed, and none applied.

    Returns
    -------
    Prior
        The prior, which holds `net` as given and the meter list.

    Raises
    ------
    BadFileError
        If a table lacks a column, or has a cell that cannot be read.
    UnobservableError
        If the meters determine no part of the state.
    ModelMismatchError
        If a meter or a change is not on the grid, or the readings contradict the meter list.
    InputError
        If the network cannot be used, or the history is too short.

    Warns
    -----
    InputWarning
        Of meters, columns or snapshots that are not used, of faults that need a person, of buses
        that no meter sees, and of a prior that may be weak.

    Examples
    --------
    Ten days of a phasor measurement at each bus of a nine-bus grid:

    >>> import numpy as np, pandapower as pp, pandapower.networks as pn, pandas as pd
    >>> import resest_core as rs
    >>> net = pn.case9()
    >>> pp.runpp(net, numba=False)
    >>> meters = pd.DataFrame(
    ...     [(f"{q}{bus}", q, "bus", bus, std) for q, std in [("v", 0.001), ("va", 0.05)]
    ...      for bus in net.bus.index],
    ...     columns=["meter", "measurement_type", "element_type", "element", "std_dev"],
    ... )
    >>> true = [*net.res_bus.vm_pu, *net.res_bus.va_degree]
    >>> history = pd.DataFrame(
    ...     np.random.default_rng(0).normal(true, meters.std_dev, (240, 18)),
    ...     pd.date_range("2024-03-01", periods=240, freq="h", tz="UTC"),
    ...     meters.meter,
    ... )
    >>> prior = rs.fit_prior(net, meters, history)
    >>> prior.kind
    'calibrated'
    """
    from resest_core.grid.from_pandapower import compile_grid  # pandapower is slow to import

    grid = compile_grid(net)
    model = MeasurementModel(grid, parse_meters(meters, grid))
    rows, known = tables.timed_rows(readings, "readings", timezone), _auxiliary(auxiliary, timezone)
    reported = parse_switching(switching, grid, timezone=timezone)
    options = PriorOptions(as_stated=as_stated)
    prior = fit_model(model, rows, known, options, timezone, reported).prior
    for message in broken_parts(prior.findings):
        warnings.warn(message, InputWarning, stacklevel=2)
    return prior


def estimate_series(
    prior: Prior,
    readings: pd.DataFrame,
    auxiliary: pd.DataFrame | None = None,
    *,
    estimator: str = "bayes",
    timezone: str | None = None,
    switching: pd.DataFrame | None = None,
    false_alarm_rate: float = EstimatorOptions.false_alarm_rate,
    tau: float = EstimatorOptions.tau,
    events: str = EstimatorOptions.events,
    workers: int | None = None,
) -> Estimates:
    """Estimate the state at each time in a table of readings.

    Parameters
    ----------
    prior : Prior
        From `fit_prior` or `load_prior`. It gives the grid and the meters, for every estimator.
    readings : pandas.DataFrame
        ``time``, as a column or the index, and a column for each meter; or a long table, with
        ``tag``, ``time`` and ``value`` for each reading. NaN is silence.
    auxiliary : pandas.DataFrame, optional
        ``time`` and the columns that the prior was fitted with. Without them it is wider.
    estimator : str, default "bayes"
        One of ``bayes``, ``wls``, ``wls-lnr``, ``rwl1``, ``rwl1-prior`` and ``prior-only``.
    timezone : str, optional
        The zone of times that have no offset. Without it they are taken as UTC, with a warning.
    switching : pandas.DataFrame, optional
        Reported changes of the grid: ``time``, ``element_type``, ``element``, ``attribute``
        (``in_service``, ``closed``, ``tap_pos`` or ``step``) and ``value``. A row stands from its
        time until the next for that element and attribute. Before its first row, an element is
        as it was in the network given to `fit_prior`.
    false_alarm_rate : float, default 0.01
        The share of clean snapshots that may raise the alarm, above 0 and below 1.
    tau : float, default 0.5
        The probability held by the ellipsoids of ``rwl1`` and ``rwl1-prior``, above 0 and below 1.
    events : {"believe", "doubt"}, default "believe"
        What ``bayes`` does with an event that no trusted meter or switching record bears out:
        follow it under the status ``unconfirmed``, or stay with the prior and raise the alarm.
    workers : int, optional
        The most threads to use. The default is one for each core that the process may run on. The
        results are the same with any number.

    Returns
    -------
    Estimates
        The states, detections, alarms and events. A snapshot that fails has a status that says so.

    Raises
    ------
    BadFileError
        If a table lacks a column, or has a cell that cannot be read.
    ModelMismatchError
        If a meter or a change is unknown to the prior, or a change leaves no power flow.
    InputError
        If the estimator, the time zone or an option is not valid.

    Warns
    -----
    InputWarning
        Of missing columns, and of buses that are unobservable or unsupplied.

    Examples
    --------
    With `prior` and `history` from the example of `fit_prior`, and one meter falsified:

    >>> found = rs.estimate_series(prior, history[-1:].assign(v4=1.5))
    >>> found.detections.query("flagged").meter.tolist()
    ['v4']
    """
    options, workers = checked_options(false_alarm_rate, tau, events), checked_workers(workers)
    rows, known = tables.timed_rows(readings, "readings", timezone), _auxiliary(auxiliary, timezone)
    reported = parse_switching(switching, prior.model.grid, timezone=timezone)
    return series_of(prior, rows, known, estimator, options, reported).whole(workers)


def predict_readings(
    prior: Prior, auxiliary: pd.DataFrame, *, timezone: str | None = None
) -> pd.DataFrame:
    """Predict what each meter will read, on the grid as it was given to `fit_prior`.

    Parameters
    ----------
    prior : Prior
        From `fit_prior` or `load_prior`.
    auxiliary : pandas.DataFrame
        ``time``, as a column or the index, and the columns that the prior was fitted with.
    timezone : str, optional
        The zone of times that have no offset. Without it they are taken as UTC, with a warning.

    Returns
    -------
    pandas.DataFrame
        ``time``, each meter's expected reading, and its standard deviation as ``<meter>_std``.

    Raises
    ------
    BadFileError
        If `auxiliary` has no times, or has a cell that cannot be read.

    Examples
    --------
    With `prior` from the example of `fit_prior`:

    >>> predicted = rs.predict_readings(prior, pd.DataFrame({"time": ["2024-03-11T12:00Z"]}))
    >>> predicted.v4.round(2).tolist()
    [0.98]
    """
    table, model = tables.timed(auxiliary, "auxiliary", timezone), prior.model
    predictions, names = predictions_at(prior, table, table.index), model.meters.name.tolist()
    means, deviations = [b.mean for b in predictions], [b.deviation for b in predictions]
    values = np.hstack([model.to_meters(np.array(means)), model.spans(np.array(deviations))])
    columns = names + [f"{name}_std" for name in names]
    return pd.DataFrame(values, index=table.index, columns=columns).reset_index()


def fit_model(
    model: MeasurementModel,
    readings: TimedRows,
    auxiliary: pd.DataFrame,
    options: PriorOptions,
    timezone: str | None,
    switching: Switching | None = None,
    begin: Callable[[str], None] = lambda stage: None,
) -> Trained:
    """`auxiliary` is as `tables.timed` returns it. The calendar follows `timezone`.

    `begin` is told of each stage, in words.
    """
    PRIORS[options.kind].require_size(model)
    rows = np.flatnonzero(~readings.times.floor("s").duplicated())  # the prior counts in seconds
    most = min(_MOST_SNAPSHOTS, _MOST_READINGS // len(model.meters))
    rows, source = rows[evenly(len(rows), most)], readings.source
    values = readings.on_meters(model).take(rows)
    try:
        require_snapshots(len(values), len(values))
        known = Auxiliary.empty(list(auxiliary)).with_table(auxiliary).at(readings.times[rows])
        known = known.tz_convert(clock.zone_named(timezone or "UTC"))
        begin(f"checking the meters and branches against {len(values)} snapshots")
        history, notices = identified_history(model, known, values, switching, options.as_stated)
        del values  # the history has them by channel
        raise_if_serious(notices)
        begin("training and validating the prior")
        trained = train(history, options)
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    notes = [notice.message for notice in notices]
    if unused := [name for name in auxiliary if name not in trained.prior.columns]:
        notes.append(
            f"auxiliary column {listing(unused)}: known for too little of the history; not used"
        )
    if not trained.accepted:
        notes.append(f"the prior may be weak: {trained.verdict}")
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return trained


def series_of(
    prior: Prior,
    readings: TimedRows,
    auxiliary: pd.DataFrame,
    estimator: str,
    options: EstimatorOptions,
    switching: Switching | None = None,
) -> Series:
    model, method = prior.model, estimator_named(estimator)
    readings = readings.on_meters(model)
    known = _known_at(prior, auxiliary, readings.times) if method.uses_prior else None

    def predict(rows: Ints) -> list[Any]:
        return [None] * len(rows) if known is None else prior.predict(known.take(rows))

    return Series(model, method, options, readings, predict, switching)


def predictions_at(
    prior: Prior, auxiliary: pd.DataFrame, times: pd.DatetimeIndex
) -> list[PriorPrediction]:
    return prior.predict(_known_at(prior, auxiliary, times))


def _known_at(prior: Prior, auxiliary: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    warn_of_gaps(known := Auxiliary.empty(prior.columns).with_table(auxiliary).at(times))
    return known


def _auxiliary(table: pd.DataFrame | None, timezone: str | None) -> pd.DataFrame:
    return pd.DataFrame() if table is None else tables.timed(table, "auxiliary", timezone)
