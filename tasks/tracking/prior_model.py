"""The registered model, as code: MLflow copies this file beside the prior's arrays.

`predict` takes `time` and any of the auxiliary columns. It returns each meter's expected reading
and standard deviation (`<meter>_std`), in the meter's own unit.
"""

import atexit
import shutil
import sys
import tempfile
from importlib.util import find_spec
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel


class PriorModel(PythonModel):
    def load_context(self, context: Any) -> None:
        if find_spec("resest_core") is None:  # then the copy that came with the model serves
            folder = tempfile.mkdtemp(prefix="resest-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            shutil.unpack_archive(context.artifacts["source"], folder, "zip")
            sys.path.append(folder)
        from resest_core import load_prior

        self.prior = load_prior(context.artifacts["prior"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        from resest_core import predict_readings

        times = model_input["time"]
        utc = times.dt.tz_localize("UTC") if times.dt.tz is None else times
        return predict_readings(self.prior, model_input.assign(time=utc))


set_model(PriorModel())
