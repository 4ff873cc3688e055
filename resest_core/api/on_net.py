"""Estimate on a pandapower network, in the manner of pandapower's own `estimate`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from resest_core.api import tables
from resest_core.api.series import predictions_at, warn_of_unobserved
from resest_core.array_types import Complexes, Ints
from resest_core.errors import InputError, listing
from resest_core.estimators import estimator_named
from resest_core.estimators.base import Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.grid.from_pandapower import compile_grid
from resest_core.grid.grid import SIDES, Grid
from resest_core.measurement.meters import Meters, parse_meters
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import buses_of
from resest_core.priors.base import Prior


def estimate(
    net: Any,
    prior: Prior,
    time: Any,
    auxiliary: pd.DataFrame | None = None,
    *,
    estimator: str = "bayes",
    timezone: str | None = None,
) -> pd.DataFrame:
    """Estimate the state at `time` from `net.measurement`, and return the flagged measurements.

    Fills `net.res_bus_est`, `res_line_est` and `res_trafo_est`. A meter of the prior with no
    measurement is silent. The result's `attrs` hold the `status` and the `alarm`.
    """
    grid = compile_grid(net)
    _check_same_nodes(grid, prior.model.grid)
    given = net.measurement
    if given.empty:
        raise InputError("net.measurement is empty; add to it with pandapower.create_measurement")
    table = given.assign(meter=[f"{name} ({row})" for row, name in given.name.items()])
    measured = parse_meters(table, grid, "net.measurement")
    which = _match(measured, prior.model.meters)
    std_dev, values = (
        prior.model.meters.std_dev.copy(),
        np.full((1, len(prior.model.meters)), np.nan),
    )
    std_dev[which], values[0, which] = measured.std_dev, given.value.to_numpy(float)
    model = MeasurementModel(grid, replace(prior.model.meters, std_dev=std_dev))
    if switched := sorted(set(grid.dead) ^ set(prior.model.grid.dead)):
        raise InputError(
            f"{listing(switched)} is switched differently in net than when the prior was fitted; "
            "fit a prior on readings of this topology"
        )
    if model.n_channels != prior.model.n_channels:
        raise InputError("net has loads or sources at other buses than the prior's grid; fit again")

    times = tables.timed(pd.DataFrame({"time": [time]}), "time", timezone).index
    method, prediction = estimator_named(estimator), None
    if method.uses_prior:
        known = (
            pd.DataFrame() if auxiliary is None else tables.timed(auxiliary, "auxiliary", timezone)
        )
        prediction = predictions_at(prior, known, times)[0]
    found = method(model)(model.to_channels(values)[0], prediction)
    if found.status == Status.UNOBSERVABLE and found.unobserved is not None:
        raise InputError(
            "unobservable: no measurement determines bus "
            f"{listing(buses_of(grid, found.unobserved), 30)}; "
            "add measurements there, or use the estimator bayes"
        )
    results = EstimateBatch.of(model, [found])
    warn_of_unobserved(results)
    _fill_results(net, grid, results)
    channel = model.channel[which]
    flagged = given.assign(score=found.score[channel])[found.flagged[channel] & (channel >= 0)]
    flagged.attrs = {"status": str(found.status), "alarm": bool(found.alarm)}
    return flagged


def _check_same_nodes(grid: Grid, fitted: Grid) -> None:
    """Taps and impedances may differ. The state's layout may not."""
    for part in ("buses", "bus_node", "node_type"):
        if not np.array_equal(getattr(grid, part), getattr(fitted, part)):
            raise InputError(
                "net is not the grid that the prior was fitted for (its buses, switches or "
                "generators differ); fit a prior on this one"
            )


def _match(measured: Meters, fitted: Meters) -> Ints:
    """Each measurement's meter, by what it measures and where. Twins pair up in order."""
    free: dict[tuple[str, str], list[int]] = {}
    for index in range(len(fitted)):
        free.setdefault((fitted.quantity[index], fitted.place(index)), []).append(index)
    which = []
    for index, name in enumerate(measured.name):
        if not (candidates := free.get((measured.quantity[index], measured.place(index)))):
            raise InputError(
                f"net.measurement: unknown meter {name}, {measured.quantity[index]} at "
                f"{measured.place(index)}; add it to the meter list and fit again, or remove it"
            )
        which.append(candidates.pop(0))
    return np.array(which)


def _fill_results(net: Any, grid: Grid, results: EstimateBatch) -> None:
    state = results.usable_states[0]
    angles = np.where(grid.reference, np.angle(grid.base_voltage), state[grid.angle_index])
    voltage: Complexes = state[grid.n_angles :] * np.exp(1j * angles)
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

    current = grid.end_own * voltage[grid.end_node] + grid.end_mutual * voltage[grid.end_other]
    flows = pd.Series(voltage[grid.end_node] * np.conj(current) * grid.base_mva, grid.end_name)
    for table, sides in SIDES.items():
        columns = {}
        for side in sides:
            flow = flows.reindex(
                [f"{table} {i} {side}" for i in net[table].index], fill_value=0
            ).to_numpy(complex)
            columns |= {f"p_{side}_mw": flow.real, f"q_{side}_mvar": flow.imag}
        net[f"res_{table}_est"] = pd.DataFrame(columns, net[table].index)
