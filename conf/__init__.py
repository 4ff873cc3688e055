"""The typed settings. default.toml holds every default and says what each key means."""

from resest.conf.settings import Settings, SettingsError, load_settings

__all__ = ["Settings", "SettingsError", "load_settings"]
