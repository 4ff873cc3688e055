"""What can be learnt of each meter and branch, how large it usually is, and how large at most."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resest_core.array_types import Bools, Complexes, Floats
from resest_core.grid import ac
from resest_core.measurement.corrections import BranchChanges, PiModel
from resest_core.measurement.model import MeasurementModel

GAIN, OFFSET, RESISTANCE, REACTANCE, SUSCEPTANCE, CONDUCTANCE, RATIO = range(7)


class _Family(NamedTuple):
    """Parameters whose errors are alike. The arrays have an entry for each channel or branch."""

    kind: int
    members: Bools
    usual: Floats | float  # the standard deviation of an error, where there is one
    bound: Floats | float
    share: float = 0.01  # that has one, before the history is seen


class Parameters:
    """A flat list. A vector of *values* gives each one's error in units of its `usual` size.

    The errors of resistance, reactance and ratio are logarithms, and the others are differences.
    `size` is each channel's typical reading. One that is `constant` shows no gain.
    """

    def __init__(self, model: MeasurementModel, size: Floats, constant: Bools) -> None:
        self.model, self.pi = model, PiModel(model.grid)
        families = [*_of_meters(model, size, constant), *_of_branches(model, self.pi)]

        def listed(name: str) -> np.ndarray:
            parts = [
                np.broadcast_to(getattr(f, name), f.members.shape)[f.members] for f in families
            ]
            return np.concatenate(parts)

        self.kind, self.usual, self.bound = listed("kind"), listed("usual"), listed("bound")
        self.share = listed("share")
        self.index = np.concatenate([np.flatnonzero(f.members) for f in families])
        self.family = np.repeat(np.arange(len(families)), [f.members.sum() for f in families])
        self.of_meter = self.kind <= OFFSET

    def __len__(self) -> int:
        return len(self.kind)

    def part(self, values: Floats, kind: int) -> Floats:
        """The errors of one kind, for every channel or every branch."""
        errors = np.zeros(self.model.n_channels if kind <= OFFSET else len(self.pi.series))
        errors[self.index[self.kind == kind]] = (values * self.usual)[self.kind == kind]
        return errors

    def beyond_bounds(self, values: Floats) -> Bools:
        return np.abs(values * self.usual) > self.bound

    def branches(self, values: Floats) -> BranchChanges:
        return replace(
            BranchChanges.none(self.model.grid.end_name[::2]),
            resistance=np.exp(self.part(values, RESISTANCE)),
            reactance=np.exp(self.part(values, REACTANCE)),
            ratio=np.exp(self.part(values, RATIO)),
            shunt=self.part(values, CONDUCTANCE) + 1j * self.part(values, SUSCEPTANCE),
        )

    def slopes(self, changes: BranchChanges) -> tuple[Complexes, Complexes]:
        """The derivatives of `own` and `mutual`, as (kinds, ends); zero for the meters' kinds."""
        pi, (own, mutual) = self.pi, (part.reshape(-1, 2) for part in self.pi.ends(changes))
        impedance, sides = pi.impedance(changes), pi.sides.copy()
        sides[:, 0] /= changes.ratio**2
        by_own, by_mutual = np.zeros((2, RATIO + 1, *own.shape), dtype=complex)
        for kind, part in ((RESISTANCE, impedance.real), (REACTANCE, 1j * impedance.imag)):
            by_own[kind] = -sides * (part / impedance**2)[:, None]
            by_mutual[kind] = -mutual * (part / impedance)[:, None]
        by_own[SUSCEPTANCE], by_own[CONDUCTANCE] = 0.5j * sides, 0.5 * sides
        by_own[RATIO, :, 0], by_mutual[RATIO] = -2 * own[:, 0], -mutual
        return by_own.reshape(RATIO + 1, -1), by_mutual.reshape(RATIO + 1, -1)


def _of_meters(model: MeasurementModel, size: Floats, constant: Bools) -> list[_Family]:
    """Protection-class current transformers err by up to 3% and a degree or two, and voltage
    transformers by 3% at worst (IEC 61869). A power has both errors, and its transducer's."""
    kind, real = model.rows.kind, ~model.virtual
    flow = real & ((kind == ac.POWER) | (kind == ac.CURRENT))
    usual, most = (
        np.maximum(2 * model.sigma, 0.005 * size),
        np.maximum(5 * model.sigma, 0.03 * size),
    )
    return [
        _Family(GAIN, flow & ~constant, 0.02, 0.1),
        _Family(GAIN, real & (kind == ac.MAGNITUDE), 0.005, 0.03),
        _Family(OFFSET, flow, usual, most),
        _Family(OFFSET, real & ac.is_angle(kind), np.radians(0.5), np.radians(3.0)),
    ]


def _of_branches(model: MeasurementModel, pi: PiModel) -> list[_Family]:
    """Published audits find line data off by tens of per cent. A tap changer spans about ±10%.

    With a short-circuit voltage of 10%, a magnetising current of 1% is 0.001 of the series
    admittance. A line that is given no charging may have some, up to a tenth of its flow.
    """
    grid, transformer = model.grid, model.transformers
    joins = grid.end_node[::2] != grid.end_other[::2]
    flow, series = np.abs(grid.end_power(grid.base_voltage))[::2], np.abs(pi.series)
    least = np.where(transformer, 1e-3 * series, 0.01 * flow + 1e-12)
    susceptance = np.maximum(0.15 * np.abs(pi.shunt.imag), least)
    conductance = np.maximum(0.15 * np.abs(pi.shunt.real), least / 4)
    families = [
        _Family(RATIO, joins & transformer, 0.02, np.log(1.11), share=0.1),
        _Family(CONDUCTANCE, joins & transformer, conductance, 7 * conductance),
    ]
    for members in (joins & transformer, joins & ~transformer):
        families += [
            _Family(RESISTANCE, members & (pi.series.real != 0), 0.15, np.log(2.0)),
            _Family(REACTANCE, members & (pi.series.imag != 0), 0.1, np.log(1.6)),
            _Family(SUSCEPTANCE, members, susceptance, 7 * susceptance),
        ]
    return families
