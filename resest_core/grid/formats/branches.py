"""Make pandapower's lines, transformers and impedances from a file's branches in per unit.

A table of branches has a row for each, in the file's order, with these columns:

    from_bus, to_bus, in_service, name, origin_id, rating_mva (0 if there is none)
    r, x            the series impedance
    y_from, y_to    the complex shunt admittance at each end of it
    ratio, shift    an ideal transformer, ratio · exp(j shift) : 1, at the from bus

This is the branch model of MATPOWER's manual. Lakes hold a digest of the admittances that release
0.1 made of such a table through pandapower's `from_ppc`, so the arithmetic keeps its order.
"""

from typing import Any

import numpy as np
import pandapower
import pandas as pd

from resest_core.array_types import Bools

_UNRATED = 99999.0  # pandapower's own stand-in, in MVA or kA
_ALMOST_NONE = 1e-12  # pandapower divides by each side's share of a transformer's impedance


def add_branches(net: Any, branches: pd.DataFrame, is_trafo: Bools) -> None:
    """A branch that is no transformer is a line if it is the same from both ends.

    The transformers have equal shunts at both ends, or all have theirs at the from end.
    """
    branches = branches.assign(
        branch=np.arange(1, len(branches) + 1),
        from_kv=net.bus.vn_kv[branches.from_bus].to_numpy(),
        to_kv=net.bus.vn_kv[branches.to_bus].to_numpy(),
    )
    is_line = ~is_trafo & (branches.from_kv == branches.to_kv) & (branches.y_from == branches.y_to)
    for table, add, chosen in (
        ("line", _add_lines, is_line),
        ("trafo", _add_trafos, is_trafo),
        ("impedance", _add_impedances, ~is_trafo & ~is_line),
    ):
        if len(rows := branches[chosen].reset_index(drop=True)):
            add(net, rows)
            for column in ("in_service", "name", "origin_id", "branch"):
                net[table][column] = rows[column]


def _add_lines(net: Any, rows: pd.DataFrame) -> None:
    ohms, shunt = rows.to_kv**2 / net.sn_mva, 2 * rows.y_from.to_numpy()
    pandapower.create_lines_from_parameters(
        net,
        rows.from_bus,
        rows.to_bus,
        length_km=1,
        r_ohm_per_km=rows.r * ohms,
        x_ohm_per_km=rows.x * ohms,
        c_nf_per_km=shunt.imag / ohms / (np.pi * net.f_hz) * 1e9 / 2,
        g_us_per_km=shunt.real / ohms * 1e6,
        max_i_ka=(rows.rating_mva / rows.to_kv / np.sqrt(3)).where(rows.rating_mva > 0, _UNRATED),
    )
    net.line["from_side"] = "from"


def _add_trafos(net: Any, rows: pd.DataFrame) -> None:
    """The tap changer only holds the ratio, at the file's from end, and has one position."""
    from_high = (rows.from_kv >= rows.to_kv).to_numpy()
    rating, shunt = _rating(rows), (rows.y_from + rows.y_to).to_numpy()
    side, position = np.where(from_high, "hv", "lv"), np.sign(rows.ratio - 1)
    magnitude = (rows.r**2 + rows.x**2) ** 0.5
    pandapower.create_transformers_from_parameters(
        net,
        np.where(from_high, rows.from_bus, rows.to_bus),
        np.where(from_high, rows.to_bus, rows.from_bus),
        sn_mva=rating,
        vn_hv_kv=np.maximum(rows.from_kv, rows.to_kv),
        vn_lv_kv=np.minimum(rows.from_kv, rows.to_kv),
        vkr_percent=rows.r * rating * 100 / net.sn_mva,
        vk_percent=np.where(rows.x < 0, -1, 1) * magnitude * rating * 100 / net.sn_mva,
        pfe_kw=shunt.real * net.sn_mva * 1e3,
        i0_percent=np.abs(shunt) * 100 * net.sn_mva / rating,
        shift_degree=np.where(from_high, 1, -1) * rows["shift"],
        tap_side=side,
        tap_changer_type="Ratio",
        tap_step_percent=np.abs(rows.ratio - 1) * 100,
        tap_neutral=0,
        **dict.fromkeys(("tap_pos", "tap_min", "tap_max"), position),
    )
    net.trafo["from_side"] = side
    # pandapower's magnetising current is always inductive. With the count in parallel and the
    # rating both negative it is capacitive, while the impedance and the loading keep their signs.
    sign = np.where(shunt.imag > 0, -1, 1)
    net.trafo["parallel"] = sign
    net.trafo[["sn_mva", "pfe_kw"]] *= sign[:, None]
    if (rows.y_from != rows.y_to).any():
        share = np.where(from_high, _ALMOST_NONE, 1 - _ALMOST_NONE)
        net.trafo["leakage_resistance_ratio_hv"] = net.trafo["leakage_reactance_ratio_hv"] = share
    elif shunt.any():
        net.user_pf_options["trafo_model"] = "pi"


def _add_impedances(net: Any, rows: pd.DataFrame) -> None:
    rating, shunts = _rating(rows), {}
    for end, shunt in (("f", rows.y_from.to_numpy()), ("t", rows.y_to.to_numpy())):
        shunts[f"g{end}_pu"] = shunt.real * net.sn_mva / rating
        shunts[f"b{end}_pu"] = shunt.imag * net.sn_mva / rating
    r, x = rows.r / net.sn_mva * rating, rows.x / net.sn_mva * rating
    pandapower.create_impedances(
        net, rows.from_bus, rows.to_bus, r, x, rating, rtf_pu=r, xtf_pu=x, **shunts
    )
    net.impedance["from_side"] = "from"


def _rating(rows: pd.DataFrame) -> pd.Series:
    return rows.rating_mva.where(rows.rating_mva > 0, _UNRATED)
