"""A MATPOWER case as a pandapower network, by the data format and the models of its manual."""

from typing import Any

import numpy as np
import pandapower
import pandas as pd

from resest_core.errors import BadFileError
from resest_core.grid.compiling.solution import check_size, empty_network
from resest_core.grid.formats.branches import add_branches
from resest_core.grid.formats.case_file import Case
from resest_core.grid.grid import PQ, PV, SLACK

_ISOLATED = 4
# The manual's names for the columns that every version has, as far as the last that is used.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT "
    "LOSS0 LOSS1",
}
_MAY_BE_INFINITE = r"BUS_AREA|MBASE|RATE_.|[PQ]M(IN|AX).?"
_ASSUMED_KV = 1.0  # in per unit any will do


def to_net(case: Case) -> Any:
    """Bus n has the index n − 1. `res_bus` holds the file's voltages, as a starting point."""
    if "bus3p" in case.tables and case.tables["bus3p"].values.size:
        raise BadFileError("it has three-phase buses (bus3p); give a balanced, one-phase model")
    bus, gen, branch, dcline = (_table(case, name) for name in _COLUMNS)
    check_size(len(bus))
    base = case.tables["baseMVA"].values if "baseMVA" in case.tables else np.zeros(0)
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise BadFileError("baseMVA must be one number above zero; set it, usually to 100")
    _check(bus, gen, branch, dcline)
    bus = bus.set_index(bus.BUS_I.to_numpy(np.int64) - 1)
    for table in (gen, branch, dcline):
        columns = table.filter(regex="_BUS$").columns
        table[columns] = table[columns].astype(np.int64) - 1
    live = bus.index[bus.BUS_TYPE != _ISOLATED]
    for table in (branch, dcline):
        table["on"] = (table.BR_STATUS != 0) & table.F_BUS.isin(live) & table.T_BUS.isin(live)

    net = empty_network(sn_mva=base.item())
    _add_buses(net, bus, case.bus_names)
    _add_generators(net, bus, gen)
    _add_branches(net, branch)
    _add_dc_lines(net, dcline)
    net["res_bus"] = pd.DataFrame({"vm_pu": bus.VM, "va_degree": bus.VA})
    return net


def _table(case: Case, name: str) -> pd.DataFrame:
    """Its index names each row's place in the file."""
    columns = _COLUMNS[name].split()
    if name not in case.tables or not case.tables[name].values.size:
        if name == "dcline":
            return pd.DataFrame(columns=columns, dtype=float)
        raise BadFileError(f"it has no {name} table; a MATPOWER case has bus, gen and branch")
    values, lines = case.tables[name]
    places = [f"{name} row {row}" for row in range(1, len(values) + 1)]
    if lines is not None:
        places = [f"line {line}, {place}" for line, place in zip(lines, places, strict=True)]
    if values.shape[1] < len(columns):
        raise BadFileError(
            f"{places[0]}: {values.shape[1]} columns; give at least {len(columns)}, up to "
            f"{columns[-1]}"
        )
    table = pd.DataFrame(values[:, : len(columns)], places, columns)
    for column in table.columns[~table.columns.str.fullmatch(_MAY_BE_INFINITE)]:
        _require(table, column, np.isfinite(table[column]), "give a finite number")
    return table


def _require(table: pd.DataFrame, column: str, holds: Any, fix: str) -> None:
    if len(faults := table[column][~holds]):
        raise BadFileError(f"{faults.index[0]}: {column} is {faults.iloc[0]:.12g}; {fix}")


def _check(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, dc: pd.DataFrame) -> None:
    whole = (bus.BUS_I % 1 == 0) & bus.BUS_I.between(1, 2**53)
    _require(bus, "BUS_I", whole, "number the buses with whole numbers from 1")
    _require(bus, "BUS_I", ~bus.BUS_I.duplicated(), "give each bus a number of its own")
    _require(bus, "BUS_TYPE", bus.BUS_TYPE.isin([PQ, PV, SLACK, _ISOLATED]), "give 1, 2, 3 or 4")
    _require(bus, "BASE_KV", bus.BASE_KV >= 0, "give the nominal voltage, or 0 for none")
    for table in (gen, branch, dc):
        for column in table.filter(regex="_BUS$"):
            _require(table, column, table[column].isin(bus.BUS_I), "give a bus of the bus table")
    holds = (gen.GEN_STATUS > 0) & gen.GEN_BUS.isin(bus.BUS_I[bus.BUS_TYPE.isin([PV, SLACK])])
    _require(gen, "VG", ~holds | (gen.VG > 0), "give the voltage that the generator holds")
    _require(branch, "BR_STATUS", branch.BR_STATUS.isin([0, 1]), "give 1 or 0")
    _require(branch, "TAP", branch.TAP >= 0, "give the ratio, or 0 for a line")
    impedance = (branch.BR_R != 0) | (branch.BR_X != 0) | (branch.BR_STATUS == 0)
    _require(branch, "BR_X", impedance, "BR_R is too, so give it an impedance or join its buses")


def _add_buses(net: Any, bus: pd.DataFrame, names: list[str] | None) -> None:
    numbers = [str(index + 1) for index in bus.index]
    if names is not None and len(names) != len(bus):
        raise BadFileError(f"bus_name has {len(names)} names for {len(bus)} buses; give one each")
    pandapower.create_buses(
        net,
        len(bus),
        bus.BASE_KV.where(bus.BASE_KV > 0, _ASSUMED_KV).to_numpy(),
        index=bus.index,
        name=names or numbers,
        in_service=(bus.BUS_TYPE != _ISOLATED).to_numpy(),
    )
    net.bus["origin_id"], net.bus["vn_kv_assumed"] = numbers, bus.BASE_KV == 0
    loads = bus[(bus.PD > 0) | ((bus.PD == 0) & (bus.QD != 0))]
    pandapower.create_loads(net, loads.index, loads.PD.to_numpy(), loads.QD.to_numpy())
    sources = bus[bus.PD < 0]
    pandapower.create_sgens(net, sources.index, -sources.PD.to_numpy(), -sources.QD.to_numpy())
    shunts = bus[(bus.GS != 0) | (bus.BS != 0)]
    pandapower.create_shunts(net, shunts.index, -shunts.BS.to_numpy(), shunts.GS.to_numpy())


def _add_generators(net: Any, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    """As in MATPOWER's power flow, the last generator in service at a bus sets its voltage, and
    the first PV bus stands in if no reference bus has one."""
    gen = gen.reset_index(drop=True).assign(on=lambda table: table.GEN_STATUS > 0)
    kind, running = bus.BUS_TYPE.copy(), bus.index.isin(gen.GEN_BUS[gen.on])
    if not (running & (kind == SLACK)).any():
        if not (running & (kind == PV)).any():
            raise BadFileError(
                "no bus of type 3 or 2 has a generator in service; give the reference bus one"
            )
        kind[(running & (kind == PV)).idxmax()] = SLACK
    voltage = gen.sort_values("on", kind="stable").groupby("GEN_BUS").VG.last()
    first = ~gen.sort_values("on", ascending=False, kind="stable").GEN_BUS.duplicated().sort_index()
    role = np.where(first, kind[gen.GEN_BUS], PQ)
    for row in gen[role == SLACK].itertuples():
        at = row.GEN_BUS
        pandapower.create_ext_grid(net, at, voltage[at], bus.VA[at], in_service=row.on)
    holding, other = gen[role == PV], gen[(role != PV) & (role != SLACK)]
    pandapower.create_gens(
        net,
        holding.GEN_BUS.to_numpy(),
        holding.PG.to_numpy(),
        voltage[holding.GEN_BUS].to_numpy(),
        in_service=holding.on.to_numpy(),
        min_q_mvar=holding.QMIN.to_numpy(),
        max_q_mvar=holding.QMAX.to_numpy(),
    )
    columns = (other[name].to_numpy() for name in ("GEN_BUS", "PG", "QG"))
    pandapower.create_sgens(net, *columns, in_service=other.on.to_numpy())


def _add_branches(net: Any, branch: pd.DataFrame) -> None:
    ratio = branch.TAP.where(branch.TAP != 0, 1.0)
    table = pd.DataFrame(
        {
            "from_bus": branch.F_BUS,
            "to_bus": branch.T_BUS,
            "in_service": branch.on,
            "name": [f"{f + 1}-{t + 1}" for f, t in zip(branch.F_BUS, branch.T_BUS, strict=True)],
            "origin_id": [str(row) for row in range(1, len(branch) + 1)],
            "rating_mva": branch.RATE_A.where(np.isfinite(branch.RATE_A), 0.0),
            "r": branch.BR_R,
            # pandapower divides by the impedance even of a branch that is out of service.
            "x": branch.BR_X.where((branch.BR_R != 0) | (branch.BR_X != 0), 1e-6),
            "y_from": 0.5j * branch.BR_B,
            "y_to": 0.5j * branch.BR_B,
            "ratio": ratio,
            "shift": branch.SHIFT,
        }
    )
    add_branches(net, table, ((ratio != 1) | (branch.SHIFT != 0)).to_numpy())


def _add_dc_lines(net: Any, dcline: pd.DataFrame) -> None:
    """A generator's set-point comes before that of a terminal at its bus."""
    held = {
        row.bus: row.vm_pu
        for table in (net.gen, net.ext_grid)
        for row in table[table.in_service].itertuples()
    }
    for row in dcline.itertuples():
        loss = row.LOSS0 + row.LOSS1 * row.PF
        voltage = held.setdefault if row.on else held.get
        pandapower.create_dcline(
            net,
            row.F_BUS,
            row.T_BUS,
            p_mw=row.PF if row.PF > 0 else row.PF - loss,  # pandapower's is at the sending end
            loss_percent=0.0,
            loss_mw=loss,
            vm_from_pu=voltage(row.F_BUS, row.VF),
            vm_to_pu=voltage(row.T_BUS, row.VT),
            in_service=row.on,
        )
