"""The Prefect flows, the steps that they list, and their deployments.

Each flow returns an outcome with `done` (a counter of its work), `warnings` and `failures` (lists
of text). If any part failed, it does all else that it can and then raises `PartlyFailed`, a
`RuntimeError` that has the outcome as `outcome`. `SettingsError` is a `ValueError`.

Deployments store the path `resest.flows.pipeline.<flow>`, so those flows must stay there.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Prefect and MLflow read these at import, and would otherwise call home.
for _name, _value in {
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}.items():
    os.environ.setdefault(_name, _value)

if TYPE_CHECKING:
    from resest.flows.pipeline import backfill, ingest, nightly, replay, train
    from resest.flows.reproduction import reproduce

__all__ = ["backfill", "ingest", "nightly", "replay", "reproduce", "train"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "reproduction" if name == "reproduce" else "pipeline"
    return getattr(import_module(f"{__name__}.{module}"), name)
