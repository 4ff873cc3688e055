"""MATPOWER's files, against the models of its manual."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.converter.pypower import from_ppc

import resest_core as rs
from resest_core.api.switching import parse_switching
from resest_core.digests import digest
from resest_core.grid.formats import case_file
from resest_core.grid.from_pandapower import compile_grid
from resest_core.grid.stored import identifying_arrays
from resest_core.grid.switching import switched_grid
from resest_core.measurement.meters import meter_template, parse_meters
from resest_core.measurement.model import MeasurementModel
from tests.resest_core.grid.formats import cases

INDICES = [bus[0] - 1 for bus in cases.BUSES]
FEEDER = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;  % in 'V'
va = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ (volts^2 / va);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1000;
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "five.m").write_text(text, encoding)
    return rs.read_grid(tmp_path / "five.m")


def admittance(grid):
    nodes = grid.bus_node[np.searchsorted(grid.buses, INDICES)]
    return grid.admittance.toarray()[np.ix_(nodes, nodes)]


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return read(tmp_path_factory.mktemp("case"), cases.matpower().replace("\n", "\r\n"), "cp1252")


@pytest.fixture(scope="module")
def grid(net):
    return compile_grid(net)


def test_the_admittances_and_the_power_flow_are_the_manuals(net, grid):
    np.testing.assert_allclose(admittance(grid), cases.admittance(), atol=1e-10, rtol=0)
    pp.runpp(net, numba=False)
    found = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(found[INDICES], cases.voltages(), atol=1e-7)
    assert net.bus.name.tolist() == [bus[-1] for bus in cases.BUSES]
    assert (net.res_trafo.loading_percent > 0).all()


def test_every_row_carries_meters_at_its_own_ends(grid):
    template, voltage = meter_template(grid), cases.voltages()
    model = MeasurementModel(grid, parse_meters(template, grid))
    readings = dict(zip(template.meter, model.to_meters(model.base_values), strict=True))
    for row, (first, second, *branch) in enumerate(cases.CHARGED, 1):
        ends = voltage[[cases.AT[first], cases.AT[second]]]
        flows = 100 * ends * np.conj(cases.two_port(*branch) @ ends)
        for side, flow in zip(("from", "to"), flows, strict=True):
            found = complex(*(readings[f"{q}_branch_{row}_{side}"] for q in "pq"))
            assert found == pytest.approx(flow, abs=1e-5)
    named = template.set_index("meter")[["element_id", "element_name"]]
    assert named.loc[["p_bus_34", "q_branch_2_to"]].values.tolist() == [
        ["35", "Süd"],
        ["2", "35-10"],
    ]


def test_an_element_is_found_by_name_and_a_bus_number_is_explained(grid):
    meter = meter_template(grid)[:1].astype(object)
    assert parse_meters(meter.assign(element="mill"), grid).element.tolist() == [49]
    with pytest.raises(rs.InputError, match=r"no bus 50 \(the file's bus 50 is bus 49 here\)"):
        parse_meters(meter.assign(element=50), grid)
    with pytest.raises(rs.InputError, match="no branch 0; give a row from 1 to 7"):
        parse_meters(meter.assign(element_type="branch", element=0, side="to"), grid)


def test_a_row_is_switched_out_with_its_charging(grid):
    row = {"element_type": "branch", "element": 6, "attribute": "in_service", "value": False}
    changes = parse_switching(pd.DataFrame([{"time": "2024-01-01T00:00Z"} | row]), grid).changes
    rest = cases.CHARGED[:5] + cases.CHARGED[6:]
    found = admittance(switched_grid(grid, frozenset(changes)))
    np.testing.assert_allclose(found, cases.admittance(rest), atol=1e-10)


def test_a_case_that_pandapowers_converter_reads_rightly_keeps_its_fingerprint(tmp_path):
    tables = cases.tables([row for row in cases.PLAIN if row[:2] != (35, 10)])
    del tables["gen"][1]
    ppc = {name: np.array(rows, float) for name, rows in tables.items()}
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        ppc[name][:, :columns] -= 1
    nets = read(tmp_path, cases.matpower(tables)), from_ppc(ppc | {"baseMVA": 100})
    assert len({digest(*identifying_arrays(compile_grid(one)).values()) for one in nets}) == 1


def test_a_mat_file_with_no_base_voltages(tmp_path):
    case = cases.tables(kv=0) | {"baseMVA": 100, "version": "2"}
    scipy.io.savemat(tmp_path / "five.mat", {"solved": case})
    grid = compile_grid(rs.read_grid(tmp_path / "five.mat"))
    np.testing.assert_allclose(admittance(grid), cases.admittance(), atol=1e-10)
    ammeter = meter_template(grid).query("element_type == 'branch'").assign(measurement_type="i")
    with pytest.raises(rs.InputError, match="needs the nominal voltage"):
        parse_meters(ammeter, grid)


def test_a_dispatch_with_no_power_flow_is_replaced_and_said_to_be(tmp_path):
    tables = cases.tables()
    tables["gen"][2][1] = 9000
    with pytest.warns(rs.InputWarning, match="no power flow is found for the file's own dispatch"):
        net = read(tmp_path, cases.matpower(tables))
    np.testing.assert_allclose(admittance(compile_grid(net)), cases.admittance(), atol=1e-10)


def test_a_feeders_ohms_and_kilowatts_and_power_factor():
    factor = "pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    factor += "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    tables = case_file.from_text(cases.matpower(tail=FEEDER + factor)).tables
    np.testing.assert_allclose(tables["branch"].values[0, 2:5], [0.01 / 529, 0.05 / 529, 0.04])
    np.testing.assert_allclose(tables["bus"].values[1, 2:4], [0.016, 0.012])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + "%{\nmpc.bus = [];\n%}\nmpc.gencost(:, 5) = 2 * rand(3, 1)';",
        lambda text: text + "return\nmpc.baseMVA = 1;",
        lambda text: text + "if 1, mpc.areas = [1 2]; end\nend",
        lambda text: text.replace("mpc", "grid").replace("= 100;", "= 300 / 3;"),
        lambda text: text.replace(" 250 ", ", ... rating\n 2.5d2,").replace(";\n\t", "\n"),
        lambda text: text.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", ""),
    ],
)
def test_the_ways_of_writing_one_case(change):
    found = case_file.from_text(change(cases.matpower())).tables
    for name, rows in (cases.tables() | {"baseMVA": [[100]]}).items():
        assert found[name].values.tolist() == rows


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(2, 11) = 0;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2;",
        "mpc.bus(:, 3) += 1;",
        "mpc.baseMVA *= 2;",
        "mpc = scale_load(2, mpc);",
        "[mpc.gen, x] = deal(1, 2);",
        "mpc.('bus') = [];",
        "mpc(1).bus = [];",
        "mpc.gen = [mpc.gen; mpc.gen];",
        "mpc.gen = [1 2]';",
        "if 0, mpc.baseMVA = 1; end",
        "if (0) mpc.baseMVA = 1; end",
        "adjust_loads",
        "x = evalc('mpc.baseMVA = 1');",
        "PD = 5; mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        "v = 2; v(1) = 3; mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / (v^2 / 1);",
        "v = 2; v *= 3; mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / (v^2 / 1);",
    ],
)
def test_any_other_change_to_the_data_is_refused_by_line(statement):
    line = cases.matpower().count("\n") + 1
    with pytest.raises(rs.BadFileError, match=f"^line {line}: .*evaluated"):
        case_file.from_text(cases.matpower(tail=statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.01 0.05", "0.01-0.05", "line 18: '0.01-0.05' is not a number"),
        ("0.01 0.05", "0.01", "line 18: 12 numbers, where other rows have 13"),
        ("0.01 0.05", "0 0", "line 18, branch row 1: BR_X is 0"),
        ("\t31 50", "\t31 51", "line 22, branch row 5: T_BUS is 51"),
        ("\t31 1", "\t35 1", "line 9, bus row 4: BUS_I is 35"),
        ("40 12", "NaN 12", "line 8, bus row 3: PD is nan"),
        ("];\nmpc.bus_name", "\nmpc.bus_name", r"line 17: this \[ is never closed"),
    ],
)
def test_a_fault_is_named_by_its_line(tmp_path, old, new, message):
    with pytest.raises(rs.BadFileError, match=f"five.m: {message}"):
        read(tmp_path, cases.matpower().replace(old, new))
