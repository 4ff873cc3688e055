"""Narrow the twin to what a grid can carry.

NYISO's load runs from two thirds of its reference to twice that, and the slack takes up all of the
generators' drift. Many base cases are peaks already, and collapse under either.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from resest_core.array_types import Floats
from resest_core.digests import generator
from resest_core.errors import InputError
from resest_core.grid.power_flow import PowerFlow
from resest_core.simulation.twin import TwinOptions, loads_at, setpoints_at

# Zones A to K in MW, each at its lowest and highest (but for one interval in 1,000) in January to
# March 2017 and June 2018. The highest are raised by a tenth, for hotter summers.
TROUGH_MW = np.array([1355, 718, 1293, 396, 596, 941, 730, 173, 439, 4075, 1561.0])
PEAK_MW = 1.1 * np.array([2499, 1860, 2702, 663, 1353, 2100, 2060, 562, 1217, 9701, 4488.0])
# The rest are round choices, and lakes depend on them. Shares come in steps, so that rounding does
# not move the result.
_SHARES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05, 0.02, 0.01, 0.003, 0.001, 0.0)
_DRIFTS = ("voltage_drift_pu", "reactive_drift", "generation_drift")
_DRAWS, _SPREAD, _AT_SLACK = 2, 1.5, 3.0  # the last two in standard deviations
_ROOM = 2.0  # the base case must carry this multiple of a drift, to leave room for the loads
_LOWEST_PU, _HIGHEST_PU, _BEYOND_BASE_PU = 0.8, 1.2, 0.05
_TURN = 2.0  # radians from the base case; a stored angle is ambiguous from π


@lru_cache(maxsize=4)
def carried(flow: PowerFlow, options: TwinOptions) -> TwinOptions:
    """`options` themselves, if the grid carries their drifts at both the trough and the peak.

    Otherwise each drift is cut until the base case carries twice as much. Then the trough and the
    peak are each drawn towards the base case until they are carried, and the loads run between
    those two as the zones' do between theirs.
    """
    if _carries(flow, options, PEAK_MW, TROUGH_MW):
        return options
    reference = np.array(options.reference_loads_mw)
    calm = replace(options, generation_drift=0.0, reactive_drift=0.0, voltage_drift_pu=0.0)
    for name in _DRIFTS:
        for share in _SHARES:
            size = round(share * getattr(options, name), 12)
            if _carries(flow, replace(calm, **{name: _ROOM * size}), reference):
                calm = replace(calm, **{name: size})
                break
    down = _widest(flow, calm, product(_SHARES, [0.0]))[0]
    return _between(calm, *_widest(flow, calm, product([down], _SHARES)))


def _widest(
    flow: PowerFlow, options: TwinOptions, shares: Iterable[tuple[float, float]]
) -> tuple[float, float]:
    for down, up in shares:
        narrowed = _between(options, down, up)
        if narrowed.load_swing >= 0 and _carries(flow, narrowed, PEAK_MW, TROUGH_MW):
            return down, up
    raise InputError("the twin finds no power flow even at the grid's base case; lighten its loads")


def _between(options: TwinOptions, down: float, up: float) -> TwinOptions:
    """The total load keeps these shares of its way from the base case to the trough and peak."""
    low, high = (
        zones.sum() / sum(options.reference_loads_mw) - 1 for zones in (TROUGH_MW, PEAK_MW)
    )
    swing = options.load_swing * (up * high - down * low) / (high - low)
    level = options.load_level + (options.load_swing * down - swing) * low
    return replace(options, load_swing=round(float(swing), 4), load_level=round(float(level), 4))


def _carries(flow: PowerFlow, options: TwinOptions, *zone_loads: Floats) -> bool:
    """Under wide draws of the drifts, which push the slack far up and far down in turn."""
    grid = flow.grid
    base = grid.base_state[grid.n_angles :]
    lowest = np.minimum(_LOWEST_PU, base - _BEYOND_BASE_PU)
    highest = np.maximum(_HIGHEST_PU, base + _BEYOND_BASE_PU)
    together = grid.source_power / (np.linalg.norm(grid.source_power) or 1.0)
    sizes = len(grid.load_node), len(grid.source_node), int((flow.quantity == "v").sum())
    for zones, draw, sign in product(zone_loads, range(_DRAWS), (-1, 1)):
        rng = generator("operating range", draw)
        reactive, generation, voltage = (sign * _SPREAD * rng.standard_normal(n) for n in sizes)
        generation += (sign * _AT_SLACK - generation @ together) * together
        loads = loads_at(grid, zones[None], reactive, options)
        setpoints = setpoints_at(flow, loads, generation, voltage, options)[0]
        state = flow.newton(setpoints, grid.base_state)
        turns, magnitudes = (state - grid.base_state)[: grid.n_angles], state[grid.n_angles :]
        if not ((lowest < magnitudes) & (magnitudes < highest)).all() or (abs(turns) > _TURN).any():
            return False
    return True
