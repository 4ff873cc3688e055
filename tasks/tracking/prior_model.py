"""The registered model, as code: MLflow copies this file beside the prior's arrays.

`predict` takes `time` and any of the auxiliary columns. It returns each meter's expected reading
and standard deviation (`<meter>_std`), in the meter's own unit.
"""

from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from resest_core import load_prior, predict_readings


class PriorModel(PythonModel):
    def load_context(self, context: Any) -> None:
        self.prior = load_prior(context.artifacts["prior"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        times = model_input["time"]
        utc = times.dt.tz_localize("UTC") if times.dt.tz is None else times
        return predict_readings(self.prior, model_input.assign(time=utc))


set_model(PriorModel())
