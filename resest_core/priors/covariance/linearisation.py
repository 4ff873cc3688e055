"""Carry a covariance of set-points to the states and the channels, at a typical state."""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.factor_analysis import Factors
from resest_core.linalg.sparse import as_scipy
from resest_core.measurement.model import MeasurementModel


class Variances(NamedTuple):
    states: Floats
    channels: Floats  # without the meters' noise


def variances(model: MeasurementModel, state: Floats, covariance: Factors) -> Variances:
    """The diagonal part's are those of least squares, with the set-points as the only meters."""
    jacobian = ac.linearise(ac.stack(model.rows, model.power_flow.rows), state)[1]
    pattern = ldl.analyse(jacobian.start, jacobian.columns, jacobian.width)
    weights = np.append(np.zeros(model.n_channels), 1 / covariance.own)
    states, rows = ldl.variances(pattern, jacobian, ldl.factorise(pattern, jacobian, weights))
    return widened(model, state, Variances(states, rows[: model.n_channels]), covariance.loadings)


def widened(model: MeasurementModel, state: Floats, old: Variances, loadings: Floats) -> Variances:
    """With what more common factors add."""
    if not loadings.size:
        return old
    states = model.power_flow.response(state, loadings.T).T
    channels = as_scipy(ac.linearise(model.rows, state)[1]) @ states
    return Variances(old.states + (states**2).sum(axis=1), old.channels + (channels**2).sum(axis=1))
