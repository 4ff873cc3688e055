"""How the meters and the branches differ from their data sheets, as a history showed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from resest_core.array_types import Arrays, Bools, Complexes, Floats, Ints, Strings
from resest_core.grid.changes import with_ends
from resest_core.grid.grid import Grid
from resest_core.grid.power_flow import PowerFlow
from resest_core.schema import Schema, same_names

FINDING_COLUMNS = {
    **{"kind": str, "meter": str, "element_type": str, "element": np.int64},
    **{"stated": float, "learnt": float, "applied": bool, "message": str},
}


def findings_table(rows: Any = ()) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(FINDING_COLUMNS)).astype(FINDING_COLUMNS)


@dataclass(frozen=True, eq=False)
class BranchChanges:
    """For any topology: each branch is named by its first end, such as "line 3 from"."""

    name: Strings
    resistance: Floats  # these three are factors on the stated value
    reactance: Floats
    ratio: Floats
    shunt: Complexes  # added to the whole shunt admittance, in per unit
    movement: Floats  # the ratio's standard deviation, if its tap moves unreported; else zero

    @classmethod
    def none(cls, names: Strings) -> Self:
        ones, zeros = np.ones(len(names)), np.zeros(len(names))
        return cls(names, ones, ones, ones, zeros.astype(complex), zeros)

    def on(self, grid: Grid) -> "BranchChanges":
        """With one entry for each of the grid's branches, in its order."""
        names = grid.end_name[::2]
        place, none = pd.Index(self.name).get_indexer(names), self.none(names)
        return BranchChanges(
            names,
            *(
                np.append(getattr(self, part), getattr(none, part)[:1])[place]
                for part in ("resistance", "reactance", "ratio", "shunt", "movement")
            ),
        )


class PiModel:
    """Each branch as a series admittance y, a shunt s and a complex ratio t at its first end:

    own = (y + s/2) / |t|² and y + s/2,        mutual = −y / conj(t) and −y / t.
    """

    def __init__(self, grid: Grid) -> None:
        self.own, self.mutual = grid.end_own.reshape(-1, 2), grid.end_mutual.reshape(-1, 2)
        squared = np.abs(self.own[:, 1] / self.own[:, 0])
        series = np.sqrt(self.mutual.prod(axis=1) * squared)
        self.series = np.where((series * self.own[:, 1].conj()).real < 0, -series, series)
        self.shunt = 2 * (self.own[:, 1] - self.series)
        self.sides = np.column_stack([1 / squared, np.ones(len(squared))])

    def impedance(self, changes: BranchChanges) -> Complexes:
        stated = 1 / self.series
        return stated.real * changes.resistance + 1j * stated.imag * changes.reactance

    def ends(self, changes: BranchChanges) -> tuple[Complexes, Complexes]:
        """The `own` and `mutual` admittance of each end."""
        changed = (changes.resistance != 1) | (changes.reactance != 1)
        more = np.where(changed, 1 / self.impedance(changes) - self.series, 0)
        own = self.own + self.sides * (more + changes.shunt / 2)[:, None]
        own[:, 0] /= changes.ratio**2
        mutual = self.mutual * ((1 + more / self.series) / changes.ratio)[:, None]
        return own.ravel(), mutual.ravel()


@dataclass(frozen=True, eq=False)
class Corrections:
    """A meter reads gain · value + offset, with `noise` times its stated standard deviation."""

    gain: Floats
    offset: Floats  # in the meter's unit
    noise: Floats
    set_aside: Bools  # it is broken, or wrong by more than may be corrected
    unread: Bools  # it had no reading in the history
    rotating: bool  # angles are read against a clock, and not against the slack
    branches: BranchChanges
    # What the history left unknown of the model, as a standard deviation of each bus's voltage.
    bus: Ints
    vm_deviation: Floats
    va_deviation: Floats
    findings: pd.DataFrame = field(default_factory=findings_table)

    @classmethod
    def none(cls, n_meters: int, rotating: bool = False) -> Self:
        ones, no, nothing = np.ones(n_meters), np.zeros(n_meters, dtype=bool), np.zeros(0)
        branches, buses = BranchChanges.none(nothing.astype(str)), nothing.astype(np.int64)
        return cls(ones, 0 * ones, ones, no, no, rotating, branches, buses, nothing, nothing)

    def corrected(self, grid: Grid) -> Grid:
        """`grid` with its branches as they really are, and its base case solved again."""
        if not len(self.branches.name):
            return grid
        actual = with_ends(grid, *PiModel(grid).ends(self.branches.on(grid)))
        state = PowerFlow(actual).newton(PowerFlow(grid).base_setpoints, grid.base_state)
        if np.isnan(state[0]):
            return actual
        voltage = np.where(grid.reference, grid.base_voltage, grid.node_voltages(state))
        return replace(actual, base_voltage=voltage)

    def state_variance(self, grid: Grid) -> Floats:
        place = pd.Index(self.bus).get_indexer(grid.buses)
        magnitude, angle = np.zeros((2, grid.n_nodes))
        magnitude[grid.bus_node] = np.append(self.vm_deviation, 0.0)[place]
        angle[grid.bus_node] = np.append(self.va_deviation, 0.0)[place]
        return np.append(angle[~grid.reference], magnitude) ** 2

    def to_arrays(self) -> Arrays:
        findings = {
            f"findings.{name}": self.findings[name].to_numpy(dtype)
            for name, dtype in FINDING_COLUMNS.items()
        }
        return _CORRECTIONS.write(self) | _BRANCHES.write(self.branches) | findings

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Corrections | None":
        """None from a prior of format 1."""
        if "corrections.gain" not in arrays:
            return None
        findings = findings_table({name: arrays[f"findings.{name}"] for name in FINDING_COLUMNS})
        return cls(**_CORRECTIONS.read(arrays), branches=_BRANCHES.read(arrays), findings=findings)


_CORRECTIONS: Schema[Any] = Schema(
    dict,
    "corrections",
    same_names("gain offset noise set_aside unread rotating bus vm_deviation va_deviation"),
)
_BRANCHES = Schema(
    BranchChanges,
    "corrections.branches",
    same_names("name resistance reactance ratio shunt movement"),
)
