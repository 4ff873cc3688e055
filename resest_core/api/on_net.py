"""Estimate on a pandapower network, in the manner of pandapower's own `estimate`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from resest_core.api import tables
from resest_core.api.options import checked_options
from resest_core.api.results import events_table, warn_of_switching, warn_of_unobserved
from resest_core.api.series import predictions_at
from resest_core.array_types import Ints
from resest_core.errors import InputError, ModelMismatchError, UnobservableError, listing
from resest_core.estimators import estimator_named
from resest_core.estimators.base import EstimatorOptions, Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.estimators.switched import estimate_on
from resest_core.grid.from_pandapower import compile_grid
from resest_core.grid.grid import SIDES, Grid
from resest_core.grid.switching import Changes
from resest_core.identification.history import seconds_of
from resest_core.measurement.meters import Meters, cell_number, cell_text, parse_meters
from resest_core.measurement.observability import buses_of
from resest_core.measurement.topology import Topology
from resest_core.priors.base import Prior


def estimate(
    net: Any,
    prior: Prior,
    time: Any,
    auxiliary: pd.DataFrame | None = None,
    *,
    estimator: str = "bayes",
    timezone: str | None = None,
    false_alarm_rate: float = EstimatorOptions.false_alarm_rate,
    tau: float = EstimatorOptions.tau,
    events: str = EstimatorOptions.events,
) -> pd.DataFrame:
    """Estimate one snapshot from `net.measurement`, on `net` as it is switched.

    Fills ``net.res_bus_est``, ``net.res_line_est`` and ``net.res_trafo_est``.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        The prior's network, in any topology and with any taps. Each measurement is matched to one
        of the prior's meters by what it measures and where, and a meter with none is silent. A
        ``trusted`` column overrides the meter list wherever it is not empty.
    prior : Prior
        From `fit_prior` or `load_prior`.
    time : str or datetime
        When the measurements were taken.
    auxiliary : pandas.DataFrame, optional
        ``time`` and the columns that the prior was fitted with. Without them it is wider.
    estimator : str, default "bayes"
        One of ``bayes``, ``wls``, ``wls-lnr``, ``rwl1``, ``rwl1-prior`` and ``prior-only``.
    timezone : str, optional
        The zone of times that have no offset. Without it they are taken as UTC, with a warning.
    false_alarm_rate : float, default 0.01
        The share of clean snapshots that may raise the alarm, above 0 and below 1.
    tau : float, default 0.5
        The probability held by the ellipsoids of ``rwl1`` and ``rwl1-prior``, above 0 and below 1.
    events : {"believe", "doubt"}, default "believe"
        What ``bayes`` does with an event that no trusted meter or switching record bears out:
        follow it under the status ``unconfirmed``, or stay with the prior and raise the alarm.

    Returns
    -------
    pandas.DataFrame
        The flagged rows of ``net.measurement``, with a ``score``. Its ``attrs`` hold the
        ``status``, the ``alarm``, the alarm's ``cause``, and the ``events``: a list with a
        dictionary for each row of `Estimates.events`.

    Raises
    ------
    BadFileError
        If a measurement or `auxiliary` has a cell that cannot be read.
    UnobservableError
        If the measurements do not determine the state, and the estimator cannot do without.
    ModelMismatchError
        If `net` is another network than the prior's, or has a meter that the prior lacks.
    InputError
        If `net` has no measurement or no power flow, or an option is not valid.

    Warns
    -----
    InputWarning
        Of buses that the prior carries, and of unsupplied buses, whose results are NaN.

    Examples
    --------
    With `prior` from the example of `fit_prior`, after a line went out:

    >>> now = pn.case9()
    >>> now.line.loc[2, "in_service"] = False
    >>> pp.runpp(now, numba=False)
    >>> for bus, true in now.res_bus.iterrows():
    ...     _ = pp.create_measurement(now, "v", "bus", true.vm_pu, 0.001, bus)
    ...     _ = pp.create_measurement(now, "va", "bus", true.va_degree, 0.05, bus)
    >>> flagged = rs.estimate(now, prior, "2024-03-11T12:00Z")
    >>> [(event["kind"], event["element"]) for event in flagged.attrs["events"]]
    [('outage', 2)]
    >>> bool((now.res_bus_est.vm_pu - now.res_bus.vm_pu).abs().max() < 0.001)
    True
    """
    method, options = estimator_named(estimator), checked_options(false_alarm_rate, tau, events)
    grid, given = _same_network(compile_grid(net), prior.model.grid), net.measurement
    if given.empty:
        raise InputError("net.measurement is empty; add to it with pandapower.create_measurement")
    meters, which = _meters(net, grid, prior.model.meters)
    values = np.full((1, len(meters)), np.nan)
    values[0, which] = given.value.to_numpy(float)
    topology = Topology(prior.model, Changes(), grid.buses, grid, meters)

    times = tables.timed(pd.DataFrame({"time": [time]}), "time", timezone).index
    known = pd.DataFrame()
    if method.uses_prior and auxiliary is not None:
        known = tables.timed(auxiliary, "auxiliary", timezone)
    predictions = predictions_at(prior, known, times) if method.uses_prior else [None]
    results = estimate_on(topology, method, options, values, predictions, seconds_of(times))
    if results is None:
        raise UnobservableError("every meter is on an element that is out of service or unsupplied")
    if results.status[0] == Status.UNOBSERVABLE:
        raise UnobservableError(
            "unobservable: no measurement determines bus "
            f"{listing(buses_of(grid, results.unobserved[0]), 30)}; "
            "add measurements there, or use the estimator bayes"
        )
    warn_of_switching([(topology, 1)])
    warn_of_unobserved(results)
    _fill_results(net, grid, results)
    channel = results.model.channel[which]
    flagged = given.assign(score=results.score[0, channel])
    flagged = flagged[results.flagged[0, channel] & (channel >= 0)]
    flagged.attrs = {
        "status": str(results.status[0]),
        "alarm": bool(results.alarm[0]),
        "cause": str(results.cause[0]),
        # pandas compares attrs when it joins tables, which fails if they hold a table themselves.
        "events": events_table(results, times).to_dict("records"),
    }
    return flagged


def _same_network(grid: Grid, fitted: Grid) -> Grid:
    """`grid`, if it is `fitted`'s network. A branch that was deleted counts as out of service."""
    buses = [
        {*(f"bus {bus}" for bus in g.buses), *(name for name in g.dead if name.startswith("bus "))}
        for g in (grid, fitted)
    ]
    _, ends, fitted_ends = np.intersect1d(grid.end_name, fitted.end_name, return_indices=True)
    _, here, there = np.intersect1d(grid.buses, fitted.buses, return_indices=True)
    joined = set(zip(grid.bus_node[here], fitted.bus_node[there], strict=True))
    stayed = [
        pair in joined
        for pair in zip(grid.end_node[ends], fitted.end_node[fitted_ends], strict=True)
    ]
    # Switching moves a few branch ends off their buses. Another network of that size moves most.
    if buses[0] != buses[1] or 2 * sum(stayed) < len(stayed) or grid.base_mva != fitted.base_mva:
        raise ModelMismatchError(
            "net is not the grid that the prior was fitted for (its buses, branches or sn_mva "
            "differ); fit a prior on this one"
        )
    deleted = {*fitted.end_branch, *fitted.dead} - {*grid.end_branch, *grid.dead, *buses[0]}
    return replace(grid, dead=np.array([*grid.dead, *sorted(deleted)], dtype=str))


def _meters(net: Any, grid: Grid, fitted: Meters) -> tuple[Meters, Ints]:
    """The prior's meters, as `net.measurement` describes them; and each measurement's meter."""
    given = net.measurement
    table = given.assign(
        meter=[f"{name} ({row})" for row, name in given.name.items()],
        side=[_side(net, row) for row in given.itertuples()],
    )
    measured = parse_meters(table, grid, "net.measurement")
    which = _match(measured, fitted)
    std_dev, trusted = fitted.std_dev.copy(), np.full(len(fitted), fitted.trusted)
    std_dev[which] = measured.std_dev
    if "trusted" in given:
        stated = np.array([bool(cell_text(cell)) for cell in given.trusted])
        trusted[which[stated]] = np.asarray(measured.trusted)[stated]
    return replace(fitted, std_dev=std_dev, trusted=trusted), which


def _side(net: Any, row: Any) -> Any:
    """A side that is given as a bus, by name: the grid has no end there while the branch is out."""
    for side in SIDES.get(row.element_type, ()):
        if net[row.element_type][f"{side}_bus"].get(row.element) == cell_number(str(row.side)):
            return side
    return row.side


def _match(measured: Meters, fitted: Meters) -> Ints:
    """Each measurement's meter, by what it measures and where. Twins pair up in order."""
    free: dict[tuple[str, str], list[int]] = {}
    for index in range(len(fitted)):
        free.setdefault((fitted.quantity[index], fitted.place(index)), []).append(index)
    which = []
    for index, name in enumerate(measured.name):
        if not (candidates := free.get((measured.quantity[index], measured.place(index)))):
            raise ModelMismatchError(
                f"net.measurement: unknown meter {name}, {measured.quantity[index]} at "
                f"{measured.place(index)}; add it to the meter list and fit again, or remove it"
            )
        which.append(candidates.pop(0))
    return np.array(which)


def _fill_results(net: Any, grid: Grid, results: EstimateBatch) -> None:
    voltage = grid.node_voltages(results.usable_states[0])
    # As in pandapower, a bus's power counts its shunt, and joined buses put it all on one.
    consumed = -voltage * np.conj(grid.admittance @ voltage - grid.shunt * voltage) * grid.base_mva
    power = np.zeros(len(grid.buses), dtype=complex)
    order = np.argsort(~grid.bus_injects, kind="stable")
    nodes, first = np.unique(grid.bus_node[order], return_index=True)
    power[order[first]] = consumed[nodes]
    at_bus = voltage[grid.bus_node]
    columns = {"vm_pu": np.abs(at_bus), "va_degree": np.degrees(np.angle(at_bus))}
    columns |= {"p_mw": power.real, "q_mvar": power.imag}
    net["res_bus_est"] = pd.DataFrame(columns, grid.buses).reindex(net.bus.index)

    flows = pd.Series(grid.end_power(voltage) * grid.base_mva, grid.end_name)
    for table, sides in SIDES.items():
        columns = {}
        for side in sides:
            flow = flows.reindex(
                [f"{table} {i} {side}" for i in net[table].index], fill_value=0
            ).to_numpy(complex)
            columns |= {f"p_{side}_mw": flow.real, f"q_{side}_mvar": flow.imag}
        net[f"res_{table}_est"] = pd.DataFrame(columns, net[table].index)
