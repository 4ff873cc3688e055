"""The stored form of what goes into a digest. Lakes hold these digests, so none may change."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from resest.conf.settings import Settings, load_settings
from resest_core.digests import digest

# Never add to these: a later setting counts by itself, when it is not at its default.
_ALWAYS_COUNTED = {
    "twin": (
        *("reference_loads_mw", "load_swing", "drift_hours", "reactive_drift", "generation_drift"),
        *("voltage_drift_pu", "noise_floor_pu", "noise_share", "voltage_noise_pu"),
    ),
    "prior": ("kind", "window_days", "points", "validation_days", "min_days", "max_error_ratio"),
    "estimation": ("tau", "delta_pu", "max_reweightings", "false_alarm_rate", "solver"),
    "scoring": ("success_tve", "attacked_sigmas"),
}


class Record:
    """Goes into a digest as `Name(key=value, ...)`, whichever class the values came from."""

    def __init__(self, name: str, /, **values: Any) -> None:
        self.name, self.values = name, values

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.values.items())})"


def section(settings: Settings, name: str) -> dict[str, Any]:
    """A section of the settings, under the keys of the settings file."""
    values, defaults = getattr(settings, name).model_dump(by_alias=True), _defaults()[name]
    changed = [key for key in sorted(values) if values[key] != defaults[key]]
    return {key: values[key] for key in (*_ALWAYS_COUNTED.get(name, ()), *changed)}


def extended(mark: str, more: Mapping[str, Any]) -> str:
    """`mark` itself while there is nothing more to count."""
    return digest(mark, sorted(more.items())) if more else mark


@cache
def _defaults() -> dict[str, Any]:
    return load_settings().model_dump(by_alias=True)
