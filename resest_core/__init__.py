"""Resilient power-system state estimation: the mathematics, with no pipeline attached.

The names in `__all__`, and in that of `resest_core.theory`, are public. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from resest_core.api.live.monitor import Monitor
    from resest_core.api.on_net import estimate
    from resest_core.api.results import Estimates
    from resest_core.api.series import estimate_series, fit_prior, predict_readings
    from resest_core.errors import (
        BadFileError,
        InputError,
        InputWarning,
        ModelMismatchError,
        UnobservableError,
    )
    from resest_core.grid.formats.reading import read_grid
    from resest_core.priors.base import Prior
    from resest_core.priors.storage import load_prior, save_prior

__all__ = [
    "BadFileError",
    "Estimates",
    "InputError",
    "InputWarning",
    "ModelMismatchError",
    "Monitor",
    "Prior",
    "UnobservableError",
    "estimate",
    "estimate_series",
    "fit_prior",
    "load_prior",
    "predict_readings",
    "read_grid",
    "save_prior",
]
_HOMES = {
    "BadFileError": "errors",
    "Estimates": "api.results",
    "InputError": "errors",
    "InputWarning": "errors",
    "ModelMismatchError": "errors",
    "Monitor": "api.live.monitor",
    "Prior": "priors.base",
    "UnobservableError": "errors",
    "estimate": "api.on_net",
    "estimate_series": "api.series",
    "fit_prior": "api.series",
    "load_prior": "priors.storage",
    "predict_readings": "api.series",
    "read_grid": "grid.formats.reading",
    "save_prior": "priors.storage",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
