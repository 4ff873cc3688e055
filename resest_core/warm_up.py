"""Compile the kernels into Numba's cache now, so that the first real run need not.

python -m resest_core.warm_up
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

from resest_core.estimators import ESTIMATORS
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.identification.learning import Learning
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.base_case import base_case_prediction
from resest_core.priors.calibrated.relevance import RelevanceGP
from resest_core.priors.prediction import LEVELS, Calibration, PriorPrediction
from resest_core.simulation.twin import TwinOptions, default_model


def warm_up() -> None:
    """Numba compiles one kernel at a time in a process, and `bayes` has two thirds of the work."""
    model, prediction = _small_case()  # first, so that the kernels that both need are cached
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        others = pool.submit(_all_but_bayes)
        _estimate("bayes", model, prediction)
        others.result()


def _small_case() -> tuple[MeasurementModel, PriorPrediction]:
    model = default_model(compile_grid(named_network("case9")), TwinOptions())
    prediction = base_case_prediction(model)
    errors = replace(prediction.errors, calibration=Calibration(transfer=LEVELS))
    prediction = replace(prediction, errors=errors, deviation=model.sigma)
    model.power_flow.solve(prediction.setpoints[None])
    return model, prediction


def _estimate(name: str, model: MeasurementModel, prediction: PriorPrediction) -> None:
    one_false = model.base_values + np.eye(model.n_channels)[0]
    for readings in (model.base_values, one_false, model.measure(1.05 * model.grid.base_state)):
        ESTIMATORS[name](model)(readings, prediction)


def _all_but_bayes() -> None:
    model, prediction = _small_case()
    noise = model.sigma * np.random.default_rng(0).standard_normal((50, model.n_channels))
    list(RelevanceGP(np.arange(2)).fit(noise[:, :2], noise).weights_before([25]))
    for name in ESTIMATORS:
        if name != "bayes":
            _estimate(name, model, prediction)
    # Learning has kernels of its own, which only a history with an error in it reaches.
    history = model.base_values + np.eye(model.n_channels)[0] + noise
    Learning(model, history, np.zeros(model.n_channels, dtype=bool)).run()


if __name__ == "__main__":
    warm_up()
