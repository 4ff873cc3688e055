"""The basis functions whose weighted sum is the calibrated prior's mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from resest_core.array_types import Floats, Ints
from resest_core.identification.history import seconds_of
from resest_core.linalg.statistics import evenly

# Round choices, as are the kernel's length and the number of harmonics below.
_INDUCING_POINTS = 24  # rows of the window, on which the squared-exponential term is built
_COMPONENTS = 2  # principal components of the auxiliary data
_EPOCHS = 15  # the slow level has this many degrees of freedom in a window
_DAY = 86400.0


@dataclass(frozen=True, eq=False)
class Features:
    """Each group of columns is one term of the kernel:

    - linear in each auxiliary column, and in their leading principal components;
    - squared-exponential in all of them, through inducing points (Nyström's approximation);
    - periodic in the local time of day, with a second shape for weekends;
    - squared-exponential in time, for levels that wander over days.
    """

    timezone: str
    first: int  # the window, in seconds since 1970
    last: int
    components: Floats
    inducing: Floats
    whitener: Floats

    @classmethod
    def of(cls, inputs: Floats, times: pd.DatetimeIndex) -> Self:
        """`inputs` is the scaled auxiliary data, (intervals, columns)."""
        values, vectors = np.linalg.eigh(inputs.T @ inputs / len(inputs))
        leading = np.flatnonzero(values > 1e-6)[-_COMPONENTS:]
        inducing = inputs[evenly(len(inputs), _INDUCING_POINTS if inputs.shape[1] else 0)]
        spectrum, basis = np.linalg.eigh(_kernel(inducing, inducing))
        first, last = seconds_of(times)[[0, -1]].tolist()
        components = vectors[:, leading] / np.sqrt(values[leading])
        return cls(
            str(times.tz), first, last, components, inducing, basis / np.sqrt(spectrum + 1e-4)
        )

    def __call__(
        self, inputs: Floats, times: pd.DatetimeIndex, level_at: Ints | None = None
    ) -> Floats:
        return np.hstack(self._blocks(inputs, times, level_at))

    def groups(self) -> Ints:
        time = pd.to_datetime([self.last], unit="s", utc=True)
        blocks = self._blocks(np.zeros((1, len(self.components))), time, None)
        return np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])

    def calendar(self, times: pd.DatetimeIndex) -> list[Floats]:
        """A shape is learnt only from a window that has seen it repeat."""
        local, days = times.tz_convert(self.timezone), (self.last - self.first) / _DAY
        phase = (local.hour + local.minute / 60).to_numpy()[:, None] * np.pi / 12

        def harmonics(*orders: int) -> Floats:
            return np.hstack([np.cos(phase * orders), np.sin(phase * orders)])

        constant = np.ones((len(times), 1))
        weekend = (
            np.hstack([constant, harmonics(1, 2, 3)]) * ((local.dayofweek >= 5) - 2 / 7)[:, None]
        )
        return [
            constant,
            *[harmonics(1, 2), harmonics(3, 4)] * (days > 1.5),
            *[weekend] * (days > 8),
        ]

    def _blocks(
        self, inputs: Floats, times: pd.DatetimeIndex, level_at: Ints | None
    ) -> list[Floats]:
        linear = np.hstack([inputs, inputs @ self.components])
        seconds = seconds_of(times) if level_at is None else level_at
        # The latest level holds for a day, and then fades.
        seconds = seconds - np.clip(seconds - self.last, 0, _DAY)
        width = max((self.last - self.first) / _EPOCHS, _DAY)
        ages = np.arange(0, self.last - self.first + width, width)
        level = np.exp(-0.5 * (((self.last - seconds)[:, None] - ages) / width) ** 2)
        blocks = [
            *self.calendar(times),
            *linear.T[:, :, None],
            _kernel(inputs, self.inducing) @ self.whitener,
            level,
        ]
        return [block for block in blocks if block.shape[1]]


def _kernel(inputs: Floats, inducing: Floats) -> Floats:
    if not inducing.size:
        return np.zeros((len(inputs), 0))
    return np.exp(-cdist(inputs, inducing, "sqeuclidean") / (4 * inputs.shape[1]))
