import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology
import pytest

from resest_core.errors import InputError
from resest_core.grid import changes
from resest_core.simulation.scenarios import Scenario
from tests.exports import voltages
from tests.resest_core.simulation.days import day, network, network_at, play, twin_day

pytestmark = pytest.mark.slow

EVENTS = ["generator-trip", "load-loss:0.4", "line-outage", "tap-move"]
PAIRS = ["generator-trip+load-loss:0.4", "line-outage+line-outage", "generator-trip+tap-move"]


def solved_after(net, events, tap):
    net = copy.deepcopy(net)
    for event in events:
        buses = (event.element, *event.joined_buses)
        if event.kind == "outage":
            net.line.loc[event.element, "in_service"] = False
        elif event.kind == "tap":
            net.trafo.loc[event.element, "vn_hv_kv"] *= tap
        elif event.other_kinds:
            net.gen.loc[net.gen.bus.isin(buses), "in_service"] = False
        else:
            net.load.loc[net.load.bus.isin(buses), ["p_mw", "q_mvar"]] *= 0.6
    pp.runpp(net, numba=False, tolerance_mva=1e-9, calculate_voltage_angles=True)
    return net


def flows(net, meters):
    """The branch meters' places, and what `runpp` says that they read."""
    on_branch = np.flatnonzero(meters.element_type != "bus")
    columns = {"p": "p_{}_mw", "q": "q_{}_mvar"}
    return on_branch, [
        net[f"res_{meters.element_type[i]}"].at[
            meters.element[i], columns[meters.quantity[i]].format(meters.side[i])
        ]
        for i in on_branch
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [(name, text) for name in ("case14", "case118", "untidy") for text in EVENTS]
    + [("case30", text) for text in EVENTS[:3]]
    + [("untidy", text) for text in PAIRS],
)
def test_the_truth_and_the_readings_match_runpp(name, text):
    context = day(name)
    model, played = context.model, play(context, text)
    noise = context.readings - model.measure(context.states)
    rows = np.flatnonzero(played.under_event)
    assert len(rows) == 24 and not played.under_attack.any()
    for row in rows[3 :: 4 if name == "untidy" else 12]:
        events, truth = played.events[row], model.grid.voltages(played.states[row])
        assert len(set(events)) == len(text.split("+"))
        taps = (0.975, 1.025) if "tap" in text else (1,)
        nets = [solved_after(network_at(name, row), events, tap) for tap in taps]
        net = min(nets, key=lambda net: np.abs(voltages(net.res_bus) - truth).max())
        np.testing.assert_allclose(truth, voltages(net.res_bus), atol=1e-7)
        places, expected = flows(net, model.meters)
        shown = model.to_meters(played.readings[row] - noise[row])
        np.testing.assert_allclose(shown[places], expected, atol=1e-5)
    quiet = ~played.under_event
    np.testing.assert_array_equal(played.readings, played.honest)
    np.testing.assert_array_equal(played.readings[quiet], context.readings[quiet])
    np.testing.assert_array_equal(played.states[quiet], context.states[quiet])


@pytest.mark.parametrize("name", ["case30", "untidy"])
def test_meshed_lines_are_those_that_pandapower_can_spare(name):
    net, spare = copy.deepcopy(network(name)), []
    for line in net.line.index[net.line.in_service]:
        net.line.loc[line, "in_service"] = False
        spare += [] if pandapower.topology.unsupplied_buses(net) else [line]
        net.line.loc[line, "in_service"] = True
    assert 0 < len(spare) < net.line.in_service.sum()
    assert list(changes.meshed_lines(day(name).model.grid)) == spare


def test_one_of_two_parallel_lines_leaves_the_other():
    grid = day("untidy").model.grid
    one = changes.without_branch(grid, "line", 40)
    np.testing.assert_allclose(one.admittance[0, 1], day("case14").model.grid.admittance[0, 1])
    assert changes.without_branch(one, "line", 0).admittance[0, 1] == 0
    with pytest.raises(InputError, match="no line 5 in service"):
        changes.without_branch(grid, "line", 5)


def struck(context, text):
    days = (play(context, text, seed) for seed in range(6))
    return {(e.kind, e.element) for played in days for events in played.events for e in events}


def test_every_candidate_is_drawn_and_no_other():
    context = day("untidy")
    assert struck(context, "generator-trip") == {("injection", 1), ("voltage", 2), ("voltage", 7)}
    assert struck(context, "load-loss") == {("injection", bus) for bus in (1, 2, 3, 8)}


def test_an_outage_that_has_no_power_flow_is_not_drawn():
    net = pp.create_empty_network()
    source, sink = pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, source)
    pp.create_load(net, sink, 100)
    for ohms in (10, 500):  # the second carries 12 MW at most
        pp.create_line_from_parameters(net, source, sink, 1, 1, ohms, 0, 1)
    context = twin_day(net)
    assert struck(context, "line-outage") == {("outage", 1)}
    both = play(context, "line-outage+line-outage")
    assert not both.under_event.any()
    np.testing.assert_array_equal(both.readings, context.readings)


def test_randomness_is_a_function_of_seed_time_and_scenario():
    context, rows = day("case14"), slice(19, 40)
    names = ("seconds", "states", "loads", "readings", "earlier", "predictions")
    part = replace(context, **{name: getattr(context, name)[rows] for name in names})
    text = "line-outage+sensor-bias:0.3"
    whole, piece = play(context, text), play(part, text)
    assert piece.events == whole.events[rows]
    np.testing.assert_allclose(piece.readings, whole.readings[rows], atol=1e-7)
    assert play(context, text, seed=1).events != whole.events


@pytest.mark.parametrize(
    ("make", "text", "message"),
    [
        (lambda: network("case30"), "tap-move+scaling", "has no two-winding transformer"),
        (pn.case33bw, "line-outage", "has no line whose loss"),
        (pn.case33bw, "fake-trip", "has no generator"),
        (pn.case4gs, "generator-trip+fake-trip", "has only one generator"),
    ],
)
def test_a_grid_that_lacks_the_element_is_refused(make, text, message):
    context = twin_day(make())
    with pytest.raises(InputError, match=message):
        Scenario.parse(text).check_grid(context.model.grid)
    with pytest.raises(InputError, match=message):
        play(context, text)
