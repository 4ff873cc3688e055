"""pandapower's JSON, whatever else it holds and whichever version wrote it."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl, SplineCharacteristic

import resest_core as rs
from resest_core.grid.from_pandapower import compile_grid

SIMPLE = pn.example_simple()


def read(tmp_path, document):
    (tmp_path / "grid.json").write_text(json.dumps(document))
    return rs.read_grid(tmp_path / "grid.json")


def assert_same(net, other):
    np.testing.assert_allclose(compile_grid(net).base_voltage, compile_grid(other).base_voltage)


def test_controllers_and_cgmes_tables_are_skipped_with_a_note(tmp_path):
    net = copy.deepcopy(SIMPLE)
    DiscreteTapControl(net, 0, 0.98, 1.02)
    net["CGMES"] = {"eq": {"Terminal": pd.DataFrame({"rdfId": ["a"]})}}
    with pytest.warns(rs.InputWarning, match=r"objects in net\.controller, net\.CGMES"):
        found = read(tmp_path, json.loads(pp.to_json(net)))
    assert found.controller.empty and "CGMES" not in found
    assert_same(found, net)


@pytest.mark.parametrize("column", ["name", "vn_kv"])
def test_an_object_is_never_built(tmp_path, column):
    document = json.loads(pp.to_json(SIMPLE))
    table = json.loads(document["_object"]["bus"]["_object"])
    call = {"_module": "os", "_class": "mkdir", "_object": str(tmp_path / "ran")}
    table["data"][0][table["columns"].index(column)] = document["_object"]["name"] = call
    document["_object"]["bus"]["_object"] = json.dumps(table)
    with pytest.warns(rs.InputWarning) if column == "name" else pytest.raises(rs.BadFileError):
        read(tmp_path, document)
    with pytest.raises(rs.BadFileError, match="not a pandapower network"):
        read(tmp_path, call)
    assert not (tmp_path / "ran").exists()


def test_version_2_keeps_an_ideal_phase_shifter_and_an_impedance_by_tap(tmp_path):
    new = copy.deepcopy(SIMPLE)
    new.trafo.loc[0, ["tap_changer_type", "tap_pos", "vk_percent"]] = "Ideal", 1, 13.0
    old = copy.deepcopy(SIMPLE)
    old.trafo = old.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"]).assign(
        tap_pos=1, tap_phase_shifter=True, tap_dependent_impedance=True, vk_percent_characteristic=0
    )
    SplineCharacteristic(old, [-2, 0, 2], [10.0, 12.0, 14.0])
    old.version = old.format_version = "2.14.0"
    with pytest.warns(rs.InputWarning) as notes:
        assert_same(read(tmp_path, json.loads(pp.to_json(old))), new)
    assert "trafo 0 keeps the impedance of its present tap position" in str(notes[0].message)


def test_version_1_is_in_kilowatts(tmp_path):
    def columns(*rows):
        return pd.DataFrame(rows).assign(in_service=True, name=None).to_dict()

    line = {"from_bus": 0, "to_bus": 1, "length_km": 2.0, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.1}
    tables = {
        "bus": columns(*[{"vn_kv": 20.0, "type": "b"}] * 2),
        "ext_grid": columns({"bus": 0, "vm_pu": 1.0, "va_degree": 0.0}),
        "load": columns({"bus": 1, "p_kw": 900.0, "q_kvar": 200.0, "scaling": 1.0}),
        "line": columns(line | {"c_nf_per_km": 0.0, "imax_ka": 0.4, "parallel": 1}),
        "sgen": {"p_kw": {}, "q_kvar": {}, "bus": {}, "type": {}, "scaling": {}, "in_service": {}},
        "gen": {"p_kw": {}, "bus": {}, "vm_pu": {}, "scaling": {}, "in_service": {}},
    }
    net = read(tmp_path, tables | {"version": 1.2, "sn_kva": 5000.0, "f_hz": 50.0})
    assert (net.sn_mva, net.load.p_mw[0], net.load.q_mvar[0]) == (5, 0.9, 0.2)
    drop = (0.9 * 0.6 + 0.2 * 0.2) / 20**2
    assert abs(compile_grid(net).base_voltage[1]) == pytest.approx(1 - drop, abs=1e-5)
