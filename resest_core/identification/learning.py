"""Learn the meters' and the branches' real values from a history on one topology.

Each pass fits the snapshots with what is known so far, estimates the noise from their residuals,
and then the parameters from their means.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.grid import ac
from resest_core.identification.joint import Joint, groups_of
from resest_core.identification.noise import noise_of
from resest_core.identification.parameters import GAIN, OFFSET, Parameters
from resest_core.identification.sample import (
    LOOSE_TAP,
    Sample,
    column_medians,
    in_step,
    rough_sigma,
    tame,
    with_sigma,
    with_vague_guesses,
)
from resest_core.identification.selection import Selection, select
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import carried_setpoints, observability

# Round choices.
FEWEST = 20  # snapshots
_PASSES = 8
_LENIENCE = 1.3  # of the fits, so that removing bad data does not cut the noise's own tails
_SAME_NOISE = 0.25  # in its logarithm
_CHANCE = 2e-4  # of a large grid's meters or parameters change in every pass, by chance
_LONG_RUN = 12, 0.1  # of equal readings: in snapshots, and as a share of the history
_LEVELS = 12  # a meter that moves among no more values than this is rounded coarsely
_EXACT = 0.05  # of its kind's step: a constant with less noise is known, and not rounded
_MISSED = 2.0  # times its noise, and times what it misses by as stated
_CONSTANT = 0.9  # the share of a meter's readings that stand in one such run


@dataclass(eq=False)
class Learning:
    """What is known after each pass. `sigma` is each row's noise, in the readings as given."""

    model: MeasurementModel
    channels: Floats
    wild: Bools
    reversed: Bools = field(init=False)

    def __post_init__(self) -> None:
        model, self.reversed = self.model, np.zeros(self.model.n_channels, dtype=bool)
        self.constant, step, self.held = _repeats(self.channels, model)
        self.rounding = step / np.sqrt(12)  # its standard deviation
        self.size = column_medians(np.abs(self.channels))
        self.rough = rough_sigma(model, self.channels)
        self.parameters = Parameters(model, self.size, self.constant)
        solver = LeastSquares.of(model, model.transformers, carried_setpoints(model))
        self.solver = with_vague_guesses(solver)
        self.sigma = with_sigma(self.solver, self.rough / _LENIENCE, LOOSE_TAP).sigma
        self.values: Floats = np.zeros(len(self.parameters))
        self.effects: Floats = self.values
        self.selection: Selection | None = None
        self.settled, self._tame = False, tame(model, self.channels)
        seen, carried = observability(model), self.solver.carried
        for row, usual in zip(self._tame, in_step(model, self.channels), strict=True):
            if not seen.states(row & usual, carried).any():
                row &= usual

    def run(self) -> Sample | None:
        """The fits with all that was learnt, bounds aside. None if most snapshots have none."""
        for _ in range(_PASSES):
            sample = self.fit(self.values)
            if 2 * len(sample.unknowns) < max(2 * FEWEST, self._possible()):
                return None
            self.settled = not self._pass(sample)
            if self.settled:
                break
        sample = self.fit(self.values)
        self.sigma = self.noise(sample, self.values)
        return sample

    def before_repairs(self, sample: Sample) -> Bools:
        """The readings that a meter gave before it was put right, as (snapshots, channels).

        Only a return to the data sheet counts, so that the last few readings can teach no bias.
        """
        model, rows = self.model, np.flatnonzero(sample.solved)
        corrected = np.abs(sample.residuals[:, : model.n_channels])
        stated = np.abs(model.residuals(self.channels[rows], sample.fitted[:, : model.n_channels]))
        before = np.zeros(self.channels.shape, dtype=bool)
        lately = column_medians(corrected[-FEWEST:])
        least = _MISSED * np.maximum(column_medians(stated[-FEWEST:]), model.sigma)
        for channel in np.flatnonzero(lately > least):
            better = np.nan_to_num(np.sign(corrected - stated)[:, channel])
            before[: rows[better[::-1].cumsum()[::-1].argmax()], channel] = True
        return before

    def readings(self) -> Floats:
        """With the reversed signs put right."""
        angles = ac.is_angle(self.model.rows.kind)
        return np.where(
            self.reversed, np.where(angles, self.channels + np.pi, -self.channels), self.channels
        )

    def fit(self, values: Floats, without: Bools | None = None) -> Sample:
        parameters, solver, m = self.parameters, self.solver, self.model.n_channels
        gain, offset = self._gain(values)[:m], parameters.part(values, OFFSET)
        network = solver.branches.with_ends(*parameters.pi.ends(parameters.branches(values)))
        sigma = _LENIENCE * self.sigma[:m] / np.abs(gain)
        solver = with_sigma(replace(solver, network=network), sigma, LOOSE_TAP)
        used = self._tame & ~self.held & ~(self.wild if without is None else without)
        return Sample.of(solver, (self.readings() - offset) / gain, used).at_usual_taps()

    def noise(self, sample: Sample, values: Floats, labels: np.ndarray | None = None) -> Floats:
        found = noise_of(sample, self._used(sample), self.constant, labels)
        m = self.model.n_channels
        # What was learnt is of readings with their gain taken out.
        found[:m] *= np.where(found[:m] == self.model.sigma, 1.0, np.abs(self._gain(values)[:m]))
        found[:m] = np.maximum(found[:m], self.rounding)
        return found

    def _gain(self, values: Floats) -> Floats:
        """Of each row. One that is nearly zero is kept from dividing by it."""
        gain = np.ones(len(self.sigma))
        gain[: self.model.n_channels] += self.parameters.part(values, GAIN)
        return np.where(np.abs(gain) < 1e-3, 1e-3, gain)

    def _used(self, sample: Sample) -> Bools:
        used = np.isfinite(sample.residuals)
        used[:, : self.model.n_channels] &= (self._tame & ~self.held)[sample.solved] & ~self.wild
        return used

    def _possible(self) -> int:
        """The snapshots that have about as many readings as most."""
        counts = np.isfinite(self.channels).sum(axis=1)
        return int((counts >= np.quantile(counts, 0.75)).sum())

    def _pass(self, sample: Sample) -> bool:
        """Whether another is needed."""
        before = self.values, self.sigma, self.wild, self.reversed
        scale = np.median(self.sigma[: len(self.rough)] / self.model.sigma) if self.selection else 1
        self.wild = sample.wild(np.maximum(self.rough, scale * self.model.sigma))
        if (turned := self.wild & self._fits_reversed(sample)).any():
            self.reversed, self.wild = self.reversed ^ turned, self.wild & ~turned
            self.values = np.where(self._of(turned), 0.0, self.values)
            sample = self.fit(self.values)
        labels = groups_of(sample)
        self.sigma = self.noise(sample, self.values, labels)
        first = self.selection is None
        stated = np.append(self.model.sigma, self.sigma[self.model.n_channels :])
        change = np.abs(np.log(self.sigma / (stated if first else before[1])))
        settled = np.quantile(change[: self.model.n_channels], 0.9) < _SAME_NOISE
        sigma, m = self.sigma.copy(), self.model.n_channels
        sigma[:m] = np.hypot(sigma[:m], self.rounding * np.sqrt(len(labels)))  # it does not average
        joint = Joint(self.parameters, self.values, sample, labels, sigma, self._used(sample))
        self.selection = select(joint, self.selection.prior if self.selection and settled else None)
        self.values, self.effects = self.selection.values, joint.effects(self._yardstick())
        # A reversed meter with small readings is not wild, and shows as a gain of -1.
        turned = 1 + self.parameters.part(self.values, GAIN) < -0.5
        self.reversed = self.reversed ^ turned
        self.values = np.where(self._of(turned), 0.0, self.values)
        moved = np.abs(self.values - before[0]) > 0.3 + 0.1 * np.abs(before[0])
        changes = [self.wild != before[2], turned, change > 4 * _SAME_NOISE, moved]
        changes.append((self.values != 0) & first)
        return not settled or any(one.sum() > _CHANCE * len(one) for one in changes)

    def _of(self, channels: Bools) -> Bools:
        """The parameters of these channels."""
        parameters = self.parameters
        return parameters.of_meter & np.isin(parameters.index, np.flatnonzero(channels))

    def _fits_reversed(self, sample: Sample) -> Bools:
        kind, m = self.model.rows.kind, self.model.n_channels
        residuals, fitted = sample.residuals[:, :m], sample.fitted[:, :m]
        other = np.where(ac.is_angle(kind), np.pi - np.abs(residuals), residuals + 2 * fitted)
        fits = column_medians(np.abs(other)) < column_medians(np.abs(residuals)) / 6
        return fits & (kind != ac.MAGNITUDE) & (kind != ac.CURRENT) & ~self.constant

    def _yardstick(self) -> Floats:
        """Each channel's stated noise, but no less than an ordinary meter's of its kind."""
        model, sigma = self.model, self.model.sigma.copy()
        for kind in np.unique(model.rows.kind):
            members = model.rows.kind == kind
            if (real := members & ~model.virtual).any():
                sigma[members] = sigma[members].clip(np.quantile(sigma[real], 0.5))
        return sigma


def _repeats(channels: Floats, model: MeasurementModel) -> tuple[Bools, Floats, Bools]:
    """The channels that are constant; the step of those that are rounded coarsely, else zero; and
    of the others, the readings in a long run of equals."""
    held, kind = np.zeros(channels.shape, dtype=bool), model.rows.kind
    constant, step = np.zeros(len(kind), dtype=bool), np.zeros(len(kind))
    longest = max(_LONG_RUN[0], _LONG_RUN[1] * len(channels))
    for channel in np.flatnonzero((np.diff(channels, axis=0) == 0).any(axis=0)):
        rows = np.flatnonzero(np.isfinite(channels[:, channel]))
        run = np.append(0, (np.diff(channels[rows, channel]) != 0).cumsum())
        lengths, levels = np.bincount(run), np.unique(channels[rows, channel])
        constant[channel] = lengths.max() > _CONSTANT * len(rows)
        if len(levels) <= min(_LEVELS, len(lengths) - 1):  # it comes back to the same few values
            step[channel] = np.diff(levels).min()
        elif not constant[channel]:
            held[rows, channel] = lengths[run] >= longest
    for alike in (kind == one for one in np.unique(kind[step > 0])):
        usual = np.median(step[alike & (step > 0)])
        step[alike & constant & ~model.virtual & (model.sigma > _EXACT * usual)] = usual
    return constant, step, held
