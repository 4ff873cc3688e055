"""Compile the kernels into Numba's cache now, so that the first real run need not.

python -m resest_core.warm_up
"""

import numpy as np

from resest_core.estimators import ESTIMATORS
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.identification.learning import Learning
from resest_core.priors.calibration import Linearisation
from resest_core.priors.prediction import LEVELS, Calibration, PriorPrediction
from resest_core.simulation.twin import TwinOptions, default_model


def warm_up() -> None:
    model = default_model(compile_grid(named_network("case9")), TwinOptions())
    state = model.grid.base_state
    linear = Linearisation(model, state)
    errors = linear.errors(linear.noise(), Calibration(transfer=LEVELS))
    prediction = PriorPrediction(
        state, model.power_flow.base_setpoints, 1.0, errors, model.base_values, model.sigma
    )
    one_false = model.base_values + np.eye(model.n_channels)[0]
    for estimator in ESTIMATORS.values():
        for readings in (model.base_values, one_false, model.measure(1.05 * state)):
            estimator(model)(readings, prediction)
    # Learning has kernels of its own, which only a history with an error in it reaches.
    noise = model.sigma * np.random.default_rng(0).standard_normal((50, model.n_channels))
    Learning(model, one_false + noise, np.zeros(model.n_channels, dtype=bool)).run()


if __name__ == "__main__":
    warm_up()
