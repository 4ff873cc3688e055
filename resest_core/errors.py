"""What the product raises and warns of when the fault is in what it was given."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad or missing input. The message names the file, the place and the fix."""


class InputWarning(UserWarning):
    """Input that was used, but only in part or under a stated assumption."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
