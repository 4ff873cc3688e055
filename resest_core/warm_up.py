"""Compile the kernels into Numba's cache now, so that the first real run need not.

python -m resest_core.warm_up
"""

from dataclasses import replace

import numpy as np

from resest_core.estimators import ESTIMATORS
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.identification.learning import Learning
from resest_core.priors.base_case import base_case_prediction
from resest_core.priors.calibrated.relevance import RelevanceGP
from resest_core.priors.prediction import LEVELS, Calibration
from resest_core.simulation.twin import TwinOptions, default_model


def warm_up() -> None:
    model = default_model(compile_grid(named_network("case9")), TwinOptions())
    state = model.grid.base_state
    prediction = base_case_prediction(model)
    errors = replace(prediction.errors, calibration=Calibration(transfer=LEVELS))
    prediction = replace(prediction, errors=errors, deviation=model.sigma)
    model.power_flow.solve(prediction.setpoints[None])
    one_false = model.base_values + np.eye(model.n_channels)[0]
    for estimator in ESTIMATORS.values():
        for readings in (model.base_values, one_false, model.measure(1.05 * state)):
            estimator(model)(readings, prediction)
    # Learning has kernels of its own, which only a history with an error in it reaches.
    noise = model.sigma * np.random.default_rng(0).standard_normal((50, model.n_channels))
    Learning(model, one_false + noise, np.zeros(model.n_channels, dtype=bool)).run()
    list(RelevanceGP(np.arange(2)).fit(noise[:, :2], noise).weights_before([25]))


if __name__ == "__main__":
    warm_up()
