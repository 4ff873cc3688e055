"""The typed settings. default.toml holds every default and says what each key means."""
