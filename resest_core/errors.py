"""What the product raises and warns of when the fault is in what it was given."""

from collections.abc import Iterable

# Text that a spreadsheet would run. In a CSV file it gets a leading apostrophe.
FORMULA = r"^[=+\-@\t\r]"


class InputError(ValueError):
    """Bad or missing input. The message names the file, the place and the fix.

    Catch this for any fault in the input, or a subclass to act on one kind.

    Examples
    --------
    >>> import resest_core as rs
    >>> try:
    ...     rs.fit_prior("case9", None, None)
    ... except rs.InputError as error:
    ...     print(error)
    the grid must be a pandapower network, not str
    """


class BadFileError(InputError):
    """A file or table is missing, damaged or malformed. It must be fixed, or fetched again.

    Examples
    --------
    >>> import resest_core as rs
    >>> try:
    ...     rs.load_prior("nowhere")
    ... except rs.BadFileError as error:
    ...     print(error)
    nowhere: no prior.json here; give the folder that `resest fit` wrote
    """


class UnobservableError(InputError):
    """The meters do not determine the state. More are needed, or an estimator with a prior.

    Examples
    --------
    With `net`, `meters` and `history` from the example of `fit_prior`:

    >>> staggered = history.where(np.eye(18, dtype=bool)[np.arange(240) % 18])
    >>> try:
    ...     rs.fit_prior(net, meters, staggered)
    ... except rs.UnobservableError as error:
    ...     print(str(error).partition(";")[0])
    readings: no single row has enough meters to determine the state
    """


class ModelMismatchError(InputError):
    """The grid, meter list, prior, readings or switching do not belong together.

    Each may be well formed. Usually the grid or the meter list must be corrected, and the prior
    fitted again.

    Examples
    --------
    With `prior` and `history` from the example of `fit_prior`:

    >>> try:
    ...     rs.estimate_series(prior, history.assign(new=1.0))
    ... except rs.ModelMismatchError as error:
    ...     print(str(error).partition(";")[0])
    readings: unknown meter 'new'
    """


class InputWarning(UserWarning):
    """Input that was used, but only in part or under a stated assumption.

    Examples
    --------
    With `prior` and `history` from the example of `fit_prior`:

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as said:
    ...     warnings.simplefilter("always", rs.InputWarning)
    ...     found = rs.estimate_series(prior, history[-1:].drop(columns="v0"))
    >>> print(said[0].message)
    readings: no column for meter v0; taken as silent
    """


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
