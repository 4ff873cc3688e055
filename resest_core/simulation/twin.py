"""The digital twin: true states and noisy readings from real zone loads."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from resest_core.array_types import Complexes, Floats, Ints
from resest_core.digests import generator
from resest_core.errors import InputError
from resest_core.grid.grid import Grid
from resest_core.grid.power_flow import PowerFlow
from resest_core.measurement.meters import full_metering, parse_meters
from resest_core.measurement.model import MeasurementModel

INTERVAL_SECONDS = 300  # NYISO's real-time interval
_BLOCK = 288  # intervals drawn from one seed: a day of them
_MEMORY = 24  # time constants after which a shock to the drift is forgotten: exp(−24) < 1e-10


@dataclass(frozen=True)
class TwinOptions:
    """The protocol's defaults, as docs/method.md gives them.

    The reference loads are the means of NYISO's zones A to K from January to March 2017. The
    drifts and the noise, of which the paper says nothing, are round choices, not tuned.
    """

    reference_loads_mw: tuple[float, ...] = (
        *(1778.0, 1117.0, 1895.0, 544.0, 966.0, 1352.0),
        *(1073.0, 350.0, 653.0, 5673.0, 2229.0),
    )
    load_swing: float = 1.0
    drift_hours: float = 2.0
    reactive_drift: float = 0.05
    generation_drift: float = 0.10
    voltage_drift_pu: float = 0.003
    noise_floor_pu: float = 0.002
    noise_share: float = 0.01
    voltage_noise_pu: float = 0.002
    load_level: float = 1.0  # of the base case, at the reference loads; see `operating_range`


def default_model(grid: Grid, options: TwinOptions) -> MeasurementModel:
    """Full metering, with σ = max(floor, a share of the base-case reading)."""
    exact = MeasurementModel(grid, parse_meters(full_metering(grid), grid))
    base = np.abs(exact.to_meters(exact.base_values))
    power = np.maximum(options.noise_floor_pu * grid.base_mva, options.noise_share * base)
    std_dev = np.where(exact.meters.quantity == "v", options.voltage_noise_pu, power)
    return MeasurementModel(grid, replace(exact.meters, std_dev=std_dev))


def bus_loads(
    grid: Grid, seconds: Ints, zone_loads: Floats, options: TwinOptions, seed: int
) -> Complexes:
    """The power of each load at each time (seconds since 1970), in per unit."""
    reactive = drift(seconds, len(grid.load_node), options.drift_hours, seed, "reactive")
    return loads_at(grid, zone_loads, reactive, options)


def true_states(
    model: MeasurementModel, seconds: Ints, loads: Complexes, options: TwinOptions, seed: int
) -> Floats:
    """The power flow at each time; NaN if there is none."""
    flow, hours = model.power_flow, options.drift_hours
    generation = drift(seconds, len(flow.grid.source_node), hours, seed, "generation")
    voltage = drift(seconds, int((flow.quantity == "v").sum()), hours, seed, "voltage")
    return flow.solve(setpoints_at(flow, loads, generation, voltage, options))


def loads_at(grid: Grid, zone_loads: Floats, reactive: Floats, options: TwinOptions) -> Complexes:
    """The loads, in order of bus, are split into equal runs, one for each column of `zone_loads`.

    `reactive` is their drift, in standard deviations.
    """
    n_loads = len(grid.load_node)
    if not grid.load_power.real.sum() > 0:
        raise InputError("the twin needs a grid with loads: add them, or set readings.folder")
    zone = np.arange(n_loads) * zone_loads.shape[1] // n_loads
    level = options.load_level + options.load_swing * (zone_loads / options.reference_loads_mw - 1)
    loads = grid.load_power * level[:, zone]
    return (loads.real + 1j * loads.imag * (1 + options.reactive_drift * reactive)).astype(complex)


def setpoints_at(
    flow: PowerFlow, loads: Complexes, generation: Floats, voltage: Floats, options: TwinOptions
) -> Floats:
    """Generation follows the total load. The two drifts are in standard deviations."""
    grid = flow.grid
    level = loads.real.sum(axis=1, keepdims=True) / grid.load_power.real.sum()
    sources = grid.source_power * level * (1 + options.generation_drift * generation)
    change = np.zeros((len(loads), grid.n_nodes), dtype=complex)
    np.add.at(change.T, grid.load_node, (loads - grid.load_power).T)
    np.subtract.at(change.T, grid.source_node, (sources - grid.source_power).T)
    setpoints = flow.base_setpoints + flow.consumption(change)
    setpoints[:, flow.quantity == "v"] += options.voltage_drift_pu * voltage
    return setpoints


def noisy_readings(model: MeasurementModel, seconds: Ints, states: Floats, seed: int) -> Floats:
    """What the meters report, (intervals, meters), in their own units."""
    noise = white_noise(seconds // INTERVAL_SECONDS, len(model.meters), seed, "noise")
    return model.to_meters(model.measure(states)) + noise * model.meters.std_dev


def drift(seconds: Ints, width: int, hours: float, *key: object) -> Floats:
    """Independent AR(1) series of unit variance that run on unbroken from day to day."""
    steps = seconds // INTERVAL_SECONDS
    constant = hours * 3600 / INTERVAL_SECONDS
    first = steps.min() - int(_MEMORY * constant)
    shocks = white_noise(np.arange(first, steps.max() + 1), width, *key)
    keep = np.exp(-1 / constant)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0)[steps - first]


def white_noise(steps: Ints, width: int, *key: object) -> Floats:
    """Standard normal values that are a function of `key` and the step alone."""
    values = np.empty((len(steps), width))
    for block in np.unique(steps // _BLOCK).tolist():
        inside = steps // _BLOCK == block
        draws = generator(*key, block).standard_normal((_BLOCK, width))
        values[inside] = draws[steps[inside] % _BLOCK]
    return values
