"""The interface that the priors share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from resest_core.array_types import Arrays, Floats
from resest_core.identification.history import History
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.prediction import PriorPrediction
from resest_core.schema import Schema, same_names


class Prior(ABC):
    """What the meters should read, as a function of time and auxiliary data.

    Get one from `fit_prior` or `load_prior`, and pass it to `estimate`, `estimate_series`,
    `predict_readings` or `save_prior`. It holds its grid and its meter list. Of its members, only
    the attributes below are public.

    Attributes
    ----------
    kind : str
        ``"calibrated"``, or ``"paper"`` for the paper's prior.
    columns : list of str
        The auxiliary columns that it uses.
    findings : pandas.DataFrame
        What the history showed to be other than stated, the largest first: ``kind`` (``std_dev``,
        ``gain``, ``offset``, ``sign``, ``stuck``, ``impedance`` or ``ratio``), ``meter`` (empty
        for a branch), ``element_type``, ``element``, ``stated``, ``learnt``, ``applied`` and
        ``message``. It is empty for a prior that release 0.1 fitted.

    Examples
    --------
    With `prior` from the example of `fit_prior`:

    >>> isinstance(prior, rs.Prior), prior.kind, prior.columns
    (True, 'calibrated', [])
    """

    kind: ClassVar[str]
    model: MeasurementModel
    columns: list[str]  # the auxiliary columns that it uses
    scaling: "Scaling"

    @property
    def findings(self) -> pd.DataFrame:
        return self.model.corrections.findings.copy()

    @classmethod  # noqa: B027
    def require_size(cls, model: MeasurementModel) -> None:
        """Refuse a grid that is too large for this kind, before any work is spent on it."""

    @classmethod
    @abstractmethod
    def fit(cls, history: History, points: int, alarms: bool = True) -> Self:
        """`points` is the size of the sparsified set that the kernel is built on.

        Without `alarms`, no thresholds are calibrated: a prior that is only scored needs none.
        """

    @abstractmethod
    def predict(self, auxiliary: pd.DataFrame) -> list[PriorPrediction]:
        """One prediction for each row, indexed by UTC time. A missing value widens it."""

    def typical_auxiliary(self) -> pd.DataFrame:
        """Every column at its median, on a weekday noon."""
        noon = pd.DatetimeIndex(["2001-01-03 17:00"], tz="UTC")
        return pd.DataFrame([self.scaling.median], noon, self.columns)

    @abstractmethod
    def hyperparameters(self) -> dict[str, float]: ...

    @abstractmethod
    def to_arrays(self) -> Arrays: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, model: MeasurementModel, arrays: Mapping[str, Any]) -> Self: ...


@dataclass(frozen=True, eq=False)
class Scaling:
    """Standardise columns, compressing what lies far from the median: prices have heavy tails."""

    median: Floats
    knee: Floats  # where the compression sets in
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, values: Floats, knee: Floats | float) -> Self:
        median = np.median(values, axis=0)
        distance = np.abs(values - median)
        # Congestion is zero most of the time, so its median distance can be zero too.
        # The quarter is a round choice.
        width = np.maximum(np.median(distance, axis=0), 0.25 * distance.mean(axis=0))
        width = knee * np.where(width > 0, width, 1.0)
        compressed = np.arcsinh((values - median) / width)
        spread = compressed.std(axis=0)
        return cls(median, width, compressed.mean(axis=0), np.where(spread > 1e-12, spread, np.inf))

    def __call__(self, values: Floats) -> Floats:
        """A column that was constant in training maps to zero."""
        return (np.arcsinh((values - self.median) / self.knee) - self.centre) / self.spread


SCALING = Schema(Scaling, "scaling", same_names("median knee centre spread"))


def usable_columns(auxiliary: pd.DataFrame) -> list[str]:
    """Drop the emptiest columns until at least half of the rows are complete."""
    known = auxiliary.notna()
    columns = list(known.mean().sort_values(kind="stable").index)
    while columns and known[columns].all(axis=1).mean() < 0.5:  # a round choice
        columns.pop(0)
    return [name for name in auxiliary.columns if name in columns]


def columns_of(auxiliary: pd.DataFrame, columns: list[str]) -> Floats:
    """Always in one layout, since sums round by it and a table's own depends on how it was made."""
    return np.ascontiguousarray(auxiliary.reindex(columns=columns).to_numpy(float))
