"""A grid and its meters as a function from states to readings."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from resest_core.array_types import Arrays, Bools, Floats, Ints
from resest_core.digests import digest
from resest_core.grid import ac, rows
from resest_core.grid.grid import Grid
from resest_core.grid.power_flow import PowerFlow
from resest_core.grid.stored import grid_from_arrays, grid_to_arrays, identifying_arrays
from resest_core.linalg.sparse import dense
from resest_core.measurement.channels import channels
from resest_core.measurement.corrections import Corrections
from resest_core.measurement.meters import Meters
from resest_core.schema import Schema, same_names

# A zero injection's deviation, as a share of the best power meter's; a round choice.
_EXACTNESS = 0.05
# No channel is taken as more exact than the voltages' first seven digits, unless that is over a
# thousandth of the ordinary meters' noise. No estimate can tell, and its own checks keep working.
_DIGITS, _NEGLIGIBLE = 1e-7, 1e-3
STILL = 3e-5  # the standard deviation of a ratio that does not move: too small for a meter to see
_CLOCK = 3.0  # radians: a clock can show anything
_METERS = Schema(
    Meters,
    "meters",
    same_names("name quantity element_type element side std_dev counts_shunt trusted"),
)


class MeasurementModel:
    """y = h(x) + noise, in per unit and radians, with one entry of y for each *channel*.

    A channel is a meter, but for three cases. The injection meters of buses that a closed switch
    joins are summed, since only their sum is a function of the state. A meter on a dead element
    has no channel. A node where nothing injects and no meter says so gets a `virtual` channel,
    which always reads zero and is never false.

    Injection meters that do not add up to their joined buses' total are an error in a meter list.
    After a switching they are not: without `strict`, they have no channel.

    `grid` and `meters` are as stated. The channels, h(x) and the `actual` grid have the
    `corrections` in them.
    """

    def __init__(
        self,
        grid: Grid,
        meters: Meters,
        strict: bool = True,
        corrections: Corrections | None = None,
    ) -> None:
        self.grid, self.meters, self.strict = grid, meters, strict
        self.corrections = corrections = corrections or Corrections.none(len(meters))
        self.actual = grid = corrections.corrected(grid)
        self.channel, self.quantity, self.node, self.end, self.virtual = channels(
            grid, meters, strict
        )
        self.n_channels, self.live = len(self.virtual), self.channel >= 0
        shunted = self._any(meters.counts_shunt)
        self.rows = rows.describe(grid, self.quantity, self.node, self.end, shunted)
        self.trusted = ~self.virtual
        self.trusted[self.channel[self.live & ~np.asarray(meters.trusted)]] = False
        self.set_aside, self.unread = map(self._any, (corrections.set_aside, corrections.unread))
        self.unit = _units(grid, meters, self.end[self.channel], self.live)
        self._sum = sparse.csr_array(
            (1 / self.unit[self.live], (self.channel[self.live], np.flatnonzero(self.live))),
            shape=(self.n_channels, len(meters)),
        )
        self.sigma = np.sqrt(self._sum.power(2) @ (corrections.noise * meters.std_dev) ** 2)
        power = self.sigma[(self.rows.kind == ac.POWER) & ~self.virtual]
        self.sigma[self.virtual] = _EXACTNESS * (power.min() if len(power) else 1e-3)
        slopes = np.add.reduceat(np.abs(self.rows.admittances), self.rows.start[:-1])
        ordinary = _NEGLIGIBLE * (np.quantile(power, 0.9) if len(power) else 1.0)
        least = np.minimum(_DIGITS * slopes, ordinary)
        self.sigma = np.maximum(self.sigma, np.where(self.rows.kind == ac.POWER, least, _DIGITS))

    def corrected_by(self, corrections: Corrections) -> "MeasurementModel":
        return MeasurementModel(self.grid, self.meters, self.strict, corrections)

    def _any(self, by_meter: Bools) -> Bools:
        return np.bincount(self.channel[self.live & by_meter], minlength=self.n_channels) > 0

    @cached_property
    def clock(self) -> Ints:
        """Which clock turns each channel, or -1. Each island has its own frequency, and so one."""
        turned = ac.is_angle(self.rows.kind) & self.corrections.rotating
        clock = np.full(self.n_channels, -1)
        if turned.any():
            nodes = self.rows.nodes[self.rows.start[:-1][turned]]
            clock[turned] = np.unique(self.grid.island[nodes], return_inverse=True)[1]
        return clock

    @cached_property
    def transformers(self) -> Bools:
        """Which branches have a ratio."""
        return np.char.startswith(self.grid.end_name[::2], "trafo")

    @cached_property
    def movement(self) -> Floats:
        return self.corrections.branches.on(self.grid).movement

    @property
    def moving(self) -> Bools:
        """The branches whose taps move unreported, as a matter of course."""
        return self.movement > 0

    def extra_sigma(self, transformers: Ints) -> Floats:
        """How far the ratios of these branches stray, and then the clocks."""
        clocks = np.full(self.clock.max() + 1, _CLOCK)
        return np.append(self.movement[transformers].clip(STILL), clocks)

    @cached_property
    def state_variance(self) -> Floats:
        """What the model's own uncertainty adds to that of every estimate."""
        return self.corrections.state_variance(self.grid)

    def measure(self, states: Floats) -> Floats:
        """h(x), from (..., states) to (..., channels)."""
        flat = np.array(states, dtype=float, order="C").reshape(-1, self.grid.n_states)
        return ac.evaluate(self.rows, flat).reshape(*states.shape[:-1], self.n_channels)

    def jacobian(self, state: Floats) -> Floats:
        """H(x) as a dense (channels, states) array. The estimators use the sparse form."""
        return dense(ac.linearise(self.rows, np.array(state, dtype=float))[1])

    def residuals(self, readings: Floats, expected: Floats) -> Floats:
        """Their difference, with that of angles within half a turn."""
        difference = readings - expected
        angles = ac.is_angle(self.rows.kind)
        difference[..., angles] = _wrapped(difference[..., angles])
        return difference

    def to_channels(self, readings: Floats) -> Floats:
        """(intervals, meters) in the meters' units to (intervals, channels); NaN is silence.

        Angles that a clock turns are brought near the base case's. What is left of that turn is
        for the estimator to find.
        """
        known = self.corrections
        values = (np.where(np.isfinite(readings), readings, np.nan) - known.offset) / known.gain
        values = np.clip((self._sum @ values.T).T, -1e9, 1e9)  # false, and still safe to square
        for clock in range(self.clock.max() + 1):
            turned = self.clock == clock
            values[:, turned] -= self.common_turn(values, turned)[:, None]
        angles = ac.is_angle(self.rows.kind)
        turns = np.round((values[:, angles] - self.base_values[angles]) / (2 * np.pi))
        values[:, angles] -= 2 * np.pi * turns
        return np.ascontiguousarray(values)

    def common_turn(self, values: Floats, angles: Bools) -> Floats:
        """For each interval, the circular median of the `angles`' distances from the base case.

        A current can point anywhere, so currents count only if no voltage has an angle.
        """
        voltages = angles & (self.rows.kind == ac.ANGLE) & ~self.set_aside
        used = voltages if voltages.any() else angles
        gaps = values[:, used] - self.base_values[used]
        centre = np.angle(np.nansum(np.exp(1j * gaps), axis=1))
        around = np.ma.median(np.ma.masked_invalid(_wrapped(gaps - centre[:, None])), axis=1)
        return centre + around.filled(0.0)

    def to_meters(self, values: Floats) -> Floats:
        """The inverse of `to_channels`. Meters that share a channel take equal parts of it."""
        return self.spans(values) * np.sign(self.corrections.gain) + self.corrections.offset

    def spans(self, values: Floats) -> Floats:
        """The same for a deviation, which no offset or sign changes."""
        parts = np.bincount(self.channel[self.live], minlength=self.n_channels)[self.channel]
        scale = self.unit * np.abs(self.corrections.gain) / parts.clip(1)
        return np.where(self.live, values[..., self.channel] * scale, np.nan)

    @cached_property
    def channel_names(self) -> list[str]:
        names: list[list[str]] = [[] for _ in range(self.n_channels)]
        for meter in np.flatnonzero(self.live):
            names[self.channel[meter]].append(str(self.meters.name[meter]))
        return [" + ".join(members) or "zero injection" for members in names]

    @cached_property
    def base_values(self) -> Floats:
        return self.measure(self.actual.base_state)

    @cached_property
    def power_flow(self) -> PowerFlow:
        return PowerFlow(self.actual)

    @cached_property
    def fingerprint(self) -> str:
        """Lakes hold it. So it leaves out `trusted` while no meter is."""
        arrays = identifying_arrays(self.grid) | _METERS.write(self.meters)
        if not arrays["meters.trusted"].any():
            del arrays["meters.trusted"]
        return digest(*arrays.values())

    def to_arrays(self) -> Arrays:
        return grid_to_arrays(self.grid) | _METERS.write(self.meters) | self.corrections.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "MeasurementModel":
        return cls(
            grid_from_arrays(arrays), _METERS.read(arrays), True, Corrections.from_arrays(arrays)
        )


def _wrapped(angles: Floats) -> Floats:
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


def _units(grid: Grid, meters: Meters, ends: Ints, live: Bools) -> Floats:
    """One per unit or radian, in each meter's own unit."""
    angle = np.isin(meters.quantity, ("va", "ia"))
    units = np.select([meters.quantity == "v", angle], [1.0, 180 / np.pi], grid.base_mva)
    if (currents := live & (meters.quantity == "i")).any():
        units[currents] /= np.sqrt(3) * grid.node_kv[grid.end_node[ends[currents]]]
    return units
