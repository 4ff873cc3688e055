"""What can be said of a grid with no history: it runs somewhere around its base case."""

import numpy as np

from resest_core.array_types import Floats
from resest_core.grid.grid import Grid
from resest_core.linalg.factor_analysis import Factors
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.covariance.linearisation import variances
from resest_core.priors.prediction import Calibration, PriorCovariance, PriorPrediction

# Standard deviations, as shares of the base case. They are round choices from how far a grid moves
# in a year, checked on the twin's days of 2017 and June 2018 and on grids far from their base case.
_LEVEL = 0.35  # of all loads and sources together
_GENERATION = 0.3  # of all sources against the slack
_REACTIVE = 0.2  # of all reactive loads
_OWN_LOAD, _OWN_SOURCE = 0.25, 0.4
_OWN_REACTIVE = 0.6  # of a node's deviation in P, that in Q: a power factor of 0.85
_LEAST, _PASSIVE = 0.08, 0.01  # of a typical element, with something connected and with nothing
# In per unit and radians.
_COMMON_VOLTAGE, _OWN_VOLTAGE = 0.02, 0.01
_FURTHER_SLACK = 0.2
_TYPICAL_DROP = 0.01  # that a load causes, on a network that is drawn without any


def base_case_prediction(model: MeasurementModel) -> PriorPrediction:
    """g(x) ~ N(g(x₀), F Fᵀ + D) at any time, where g gives the power flow's set-points.

    x₀ is the base case. The common factors F are the level of the load, of generation, of reactive
    load and of the held voltages. D is diagonal, and grows with what is connected at each node.
    """
    grid, flow, factors = model.grid, model.power_flow, _factors(model)
    states, channels = variances(model, grid.base_state, factors)
    errors = PriorCovariance(factors, states, Calibration())
    deviation = np.sqrt(channels + model.sigma**2)
    return PriorPrediction(
        grid.base_state, flow.base_setpoints, 1.0, errors, model.base_values, deviation
    )


def _factors(model: MeasurementModel) -> Factors:
    grid, flow = model.grid, model.power_flow
    load, generation = np.zeros((2, grid.n_nodes), dtype=complex)
    np.add.at(load, grid.load_node, grid.load_power)
    np.add.at(generation, grid.source_node, grid.source_power)
    held, scheduled = flow.quantity == "v", flow.consumption(load - generation)
    loadings = [
        _LEVEL * scheduled,
        _GENERATION * flow.consumption(generation),
        _REACTIVE * flow.consumption(1j * load.imag),
        _COMMON_VOLTAGE * held,
    ]
    own = _node_deviations(grid)[grid.state_node] * np.where(flow.quantity == "q", _OWN_REACTIVE, 1)
    own = np.hypot(own, _OWN_SOURCE * (flow.base_setpoints - scheduled))  # storage, wards and so on
    own = np.select([held, flow.quantity == "va"], [_OWN_VOLTAGE, _FURTHER_SLACK], own)
    return Factors(np.column_stack(loadings), own**2)


def _node_deviations(grid: Grid) -> Floats:
    """Of each node's P. A load or source that is idle in the base case may be a typical one."""
    sizes = np.abs(np.concatenate([grid.load_power, grid.source_power]))
    if grid.load_power.any():
        typical = np.median(sizes[sizes > 0])
        least = np.full(grid.n_nodes, _PASSIVE * typical)
        least[grid.bus_node[grid.bus_injects]] = _LEAST * typical
    else:  # the base case says nothing of where power is taken, or of how much
        typical = _TYPICAL_DROP * np.median(np.abs(grid.admittance.diagonal()))
        least = np.full(grid.n_nodes, typical)
    shares = np.repeat([_OWN_LOAD, _OWN_SOURCE], [len(grid.load_node), len(grid.source_node)])
    nodes = np.concatenate([grid.load_node, grid.source_node]).astype(np.int64)
    own = np.bincount(nodes, shares * np.where(sizes > 0, sizes, typical), grid.n_nodes)
    return np.maximum(own, least)
