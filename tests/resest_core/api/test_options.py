"""The options, the results' columns, trusted meters and the kinds of error."""

from dataclasses import replace

import numpy as np
import pytest

import resest_core as rs
from resest_core.digests import digest
from resest_core.estimators import ESTIMATORS
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from tests.exports import with_measurements
from tests.resest_core.api import station
from tests.resest_core.api.station import HOURS, NOW

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning"),
]


def one_false():
    """An honest snapshot, and then one with a false meter."""
    readings = station.readings([(), ()], [HOURS[159], NOW], noise=0)[0]
    readings.loc[NOW, "p_line3_from"] += 50
    return readings


def on_net(values, **columns):
    return with_measurements(station.network(), station.meters().assign(**columns), values)


@pytest.mark.parametrize("estimator", sorted(ESTIMATORS.keys() - {"bayes"}))
def test_an_alarm_has_a_cause(estimator):
    alarms = rs.estimate_series(station.prior(), one_false(), estimator=estimator).alarms
    assert list(alarms) == ["time", "alarm", "status", "cause"]
    assert alarms.alarm.tolist() == (alarms.cause != "").tolist() == [False, True]
    net = on_net(one_false().loc[NOW].to_numpy())
    attrs = rs.estimate(net, station.prior(), NOW, estimator=estimator).attrs
    assert (attrs["cause"], attrs["events"]) == (alarms.cause[1], [])


def test_events_have_their_types_also_when_there_are_none():
    table = station.switching([("line", 2, "in_service", False)])
    some, none = (
        rs.estimate_series(station.prior(), one_false(), estimator="wls", switching=given)
        for given in (table, None)
    )
    types = {"time": some.states.time.dtype, "kind": object, "element_type": object}
    types |= {"element": np.int64, "size": float, "probability": float, "confirmed": bool}
    for found in (some, none, rs.Estimates(none.states, none.detections, none.alarms)):
        assert list(found.events.dtypes.items()) == list(types.items())
    assert (len(some.events), len(none.events)) == (1, 0)


def test_the_false_alarm_rate_and_tau_take_effect():
    readings = station.readings([()] * 200, [NOW] * 200)[0].set_axis(HOURS)
    found = rs.estimate_series(station.prior(), readings, estimator="wls", false_alarm_rate=0.3)
    assert 0.2 < found.alarms.alarm.mean() < 0.4
    narrow, wide = (
        rs.estimate_series(station.prior(), readings[160:161], estimator="rwl1-prior", tau=tau)
        for tau in (0.5, 0.99)
    )
    assert (wide.states.vm_bound_pu > narrow.states.vm_bound_pu).all()
    net = on_net(readings.iloc[0].to_numpy())
    flagged = rs.estimate(net, station.prior(), NOW, estimator="wls", false_alarm_rate=1 - 1e-9)
    assert flagged.attrs["alarm"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tau", 1),
        ("tau", "0.5"),
        ("false_alarm_rate", 0),
        ("false_alarm_rate", np.nan),
        ("events", "trust"),
        ("events", True),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(rs.InputError, match=f"^{name} is .*; give"):
        rs.estimate_series(station.prior(), one_false(), **{name: value})
    with pytest.raises(rs.InputError, match=f"^{name} is .*; give"):
        rs.estimate(station.network(), station.prior(), NOW, **{name: value})


def test_trusted_has_the_usual_spellings():
    yes, no = [True, 1, 1.0, "TRUE", " Yes", "y", "t"], [False, 0, "False", "no", "", None, np.nan]
    meters, grid = station.meters()[:14], station.prior().model.grid
    found = parse_meters(meters.assign(Trusted=yes + no), grid).trusted
    assert found.tolist() == [True] * 7 + [False] * 7
    with pytest.raises(rs.BadFileError, match="row 0, meter 'p_0': trusted is 'maybe'; give true"):
        parse_meters(meters.assign(trusted="maybe"), grid)


def test_a_trusted_meter_is_saved_and_never_removed(tmp_path):
    mark = station.meters().meter == "p_line3_from"
    meters = station.meters().assign(trusted=mark)
    rs.save_prior(rs.fit_prior(station.network(), meters, station.history()), tmp_path)
    values, trusting = one_false().loc[NOW].to_numpy(), rs.load_prior(tmp_path)

    def kept(prior, **columns):
        """Removing the false meter would bring the flow back to the truth, 50 MW lower."""
        rs.estimate(net := on_net(values, **columns), prior, NOW, estimator="wls-lnr")
        return net.res_line_est.p_from_mw[3] > values[mark][0] - 45

    assert kept(trusting) and kept(trusting, trusted=None) and kept(station.prior(), trusted=mark)
    assert not kept(station.prior()) and not kept(trusting, trusted=False)


def test_the_fingerprint_is_that_of_the_first_release_unless_a_meter_is_trusted():
    model = station.prior().model
    grid = (
        "base_mva buses bus_node bus_injects bus_position admittance shunt node_type reference "
        "base_voltage end_name end_node end_other end_own end_mutual dead load_node load_power "
        "source_node source_power"
    )
    meters = "name quantity element_type element side std_dev counts_shunt"
    parts = ((model.grid, grid), (model.meters, meters))
    fields = [getattr(of, name) for of, names in parts for name in names.split()]
    released = [one.toarray() if hasattr(one, "toarray") else np.asarray(one) for one in fields]
    assert model.fingerprint == digest(*released)
    trusted = replace(model.meters, trusted=np.arange(len(model.meters)) == 0)
    assert MeasurementModel(model.grid, trusted).fingerprint != model.fingerprint


def test_each_kind_of_fault_has_its_class(tmp_path):
    net, meters, history = station.network(), station.meters(), station.history()
    rs.save_prior(station.prior(), tmp_path)
    next(tmp_path.glob("*.npz")).write_bytes(b"cut short")
    with pytest.raises(rs.BadFileError, match="damaged"):
        rs.load_prior(tmp_path)
    with pytest.raises(rs.BadFileError, match="no column std_dev"):
        rs.fit_prior(net, meters.drop(columns="std_dev"), history)
    with pytest.raises(rs.BadFileError, match="no `time` column"):
        rs.fit_prior(net, meters, history.reset_index(drop=True))
    with pytest.raises(rs.ModelMismatchError, match="the grid has no bus 99"):
        rs.fit_prior(net, meters.assign(element=99), history)
    with pytest.raises(rs.ModelMismatchError, match="contradict"):
        rs.fit_prior(net, meters, history * 1000)
    few = on_net(np.where(meters.measurement_type == "v", 1.0, np.nan))
    with pytest.raises(rs.UnobservableError, match="no measurement determines bus"):
        rs.estimate(few, station.prior(), NOW, estimator="wls")
