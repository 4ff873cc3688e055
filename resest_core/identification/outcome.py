"""From what was learnt to the corrections that may be applied."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.grid import ac
from resest_core.identification.learning import Learning
from resest_core.identification.parameters import GAIN, OFFSET
from resest_core.identification.sample import Sample, column_means
from resest_core.identification.screening import MOST_BROKEN
from resest_core.measurement.corrections import BranchChanges, Corrections
from resest_core.measurement.model import STILL
from resest_core.measurement.observability import observability

# Round choices.
_NOISIEST = 10.0  # times the stated noise, after the factor that its whole kind shares
_NOISIEST_SHARE = 0.02  # of a flow's reading: up to this, any noise is that of real equipment
_STUCK = 2.5  # times its noise, by which a reading that never changes must miss the others'
_FEW = 4  # meters
_HOPELESS = 0.15  # the median noise, as a share of the readings, of meters that are of no use


@dataclass(frozen=True, eq=False)
class Outcome:
    """The arrays are by channel, but `values`, which are the parameters' that are applied."""

    learning: Learning
    sample: Sample  # fitted with everything that was learnt
    values: Floats
    own_sigma: Floats  # of the meter alone
    sigma: Floats  # with what the applied model leaves unexplained
    movement: Floats  # by branch
    stuck: Bools
    noisy: Bools
    biased: Bools  # by more than the bounds
    state_variance: Floats

    @classmethod
    def of(cls, learning: Learning, sample: Sample) -> Self:
        model, parameters, m = learning.model, learning.parameters, learning.model.n_channels
        own, beyond = learning.sigma[:m], parameters.beyond_bounds(learning.values)
        biased = np.isin(np.arange(m), parameters.index[beyond & parameters.of_meter])
        usual = model.sigma * max(1.0, float(np.median((own / model.sigma)[~model.virtual])))
        usual = np.hypot(usual, learning.rounding)
        stuck = _stuck(learning, sample, usual)
        flow = np.isin(model.rows.kind, (ac.POWER, ac.CURRENT))
        noisy = own > np.maximum(_NOISIEST * usual, _NOISIEST_SHARE * flow * learning.size)
        aside = learning.wild | stuck | noisy | biased
        of_aside = parameters.of_meter & np.isin(parameters.index, np.flatnonzero(aside))
        values, sigma = np.where(beyond | of_aside, 0.0, learning.values), learning.sigma
        n = model.grid.n_states
        variance = learning.selection.state_variance[:n] if learning.selection else np.zeros(n)
        variance = variance * ~observability(model).states(~model.unread)  # the prior has those
        if (beyond & ~parameters.of_meter).any():
            bounded, sigma = _without_the_rest(learning, values, aside)
            both = sample.solved & bounded.solved
            gaps = sample.unknowns[both[sample.solved]] - bounded.unknowns[both[bounded.solved]]
            variance = variance + column_means(gaps**2, np.isfinite(gaps))[:n]
        movement = np.zeros(len(model.transformers))
        strays = sigma[learning.solver.taps]
        movement[model.transformers] = np.where(strays > STILL, strays, 0.0)
        return cls(
            learning, sample, values, own, sigma[:m], movement, stuck, noisy, biased, variance
        )

    @property
    def set_aside(self) -> Bools:
        aside = self.learning.wild | self.stuck | self.noisy | self.biased
        return aside & ~self.learning.model.virtual

    @property
    def hopeless(self) -> bool:
        """Whether the readings fit the grid only through faults that cannot all be real.

        The noise may have grown to hide them. Or many meters are blamed while the branches are in
        doubt too, as when one is connected to the wrong bus.
        """
        learning, model = self.learning, self.learning.model
        flows = (model.rows.kind == ac.POWER) & (learning.size > 10 * model.sigma)
        widened = self.own_sigma > np.maximum(_HOPELESS * learning.size, 3 * model.sigma)
        withheld = (learning.values != self.values) & ~learning.parameters.of_meter
        blamed = (self.set_aside & ~self.stuck).sum() > _FEW
        return bool(
            2 * widened[flows].sum() > flows.sum()
            or (blamed and (withheld.any() or not learning.settled))
            or self.set_aside[~model.virtual & ~model.unread].mean() > MOST_BROKEN
        )

    def corrections(self) -> Corrections:
        """By meter, on top of the conventions that the model already had."""
        learning, model = self.learning, self.learning.model
        parameters, grid, aside = learning.parameters, model.grid, self.set_aside

        def by_meter(values: np.ndarray, dead: float | bool) -> np.ndarray:
            return np.where(model.live, values[model.channel], dead)

        angles, turned = ac.is_angle(model.rows.kind), learning.reversed & ~aside
        sign, gain = np.where(turned & ~angles, -1.0, 1.0), 1 + parameters.part(self.values, GAIN)
        offset = sign * parameters.part(self.values, OFFSET) + np.pi * (turned & angles)
        noise = np.where(aside, 1.0, self.sigma / model.sigma / gain)
        branches = replace(parameters.branches(self.values), movement=self.movement)
        magnitude, angle = grid.by_bus(np.sqrt(self.state_variance))
        return replace(
            model.corrections,
            gain=model.corrections.gain * by_meter(sign * gain, 1.0),
            offset=model.corrections.gain * np.nan_to_num(model.spans(offset)),
            noise=by_meter(noise, 1.0),
            set_aside=by_meter(aside, False),
            branches=_changed(branches),
            bus=grid.buses,
            vm_deviation=magnitude,
            va_deviation=angle,
        )


def _stuck(learning: Learning, sample: Sample, usual: Floats) -> Bools:
    """Constant while the others say that it should move, or held at one value to the end."""
    m, held = learning.model.n_channels, learning.held[sample.solved]
    misses = np.sqrt(column_means(sample.residuals[:, :m] ** 2, held))
    reporting = np.isfinite(sample.residuals[:, :m])
    last = len(held) - 1 - reporting[::-1].argmax(axis=0)
    to_the_end = held[last, np.arange(m)] & (
        misses > _STUCK * np.maximum(usual, learning.sigma[:m])
    )
    constant = learning.constant & (learning.wild | (learning.sigma[:m] > _STUCK * usual))
    return (to_the_end | constant) & ~learning.model.virtual


def _without_the_rest(learning: Learning, values: Floats, aside: Bools) -> tuple[Sample, Floats]:
    """The fits and the noise, when a branch's error is too large to be corrected."""
    own = learning.sigma
    for _ in range(4):
        sample = learning.fit(values, aside)
        learning.sigma = np.maximum(own, learning.noise(sample, values))
    sigma, learning.sigma = learning.sigma, own
    return sample, sigma


def _changed(all_branches: BranchChanges) -> BranchChanges:
    name, *parts = vars(all_branches).values()
    _, *stated = vars(BranchChanges.none(name)).values()
    changed = np.any([part != was for part, was in zip(parts, stated, strict=True)], axis=0)
    return BranchChanges(name[changed], *(part[changed] for part in parts))
