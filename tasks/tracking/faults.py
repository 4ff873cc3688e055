"""Say what went wrong with MLflow, without importing it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class TrackingError(RuntimeError):
    """MLflow cannot be used for now. Nothing is known to be lost, so nothing is made again."""

    code = ""  # MLflow's name for the fault, if it gave one


class TrackingUnavailable(TrackingError):
    """MLflow does not answer or its database is busy, so another attempt may succeed."""


@contextmanager
def explained(uri: str) -> Iterator[None]:
    from mlflow.exceptions import MlflowException
    from requests import RequestException

    try:
        yield
    except (MlflowException, RequestException) as error:
        if _unanswered(error):
            fault = "does not answer; check that it runs and that MLFLOW_TRACKING_URI is right"
        else:
            fault = f"failed: {' '.join(str(error).split())[:500].rstrip('.')}"
        message = f"MLflow at {uri} {fault}. Once it works, the same command goes on from here"
        transient = _unanswered(error) or "database is locked" in str(error)
        kind = TrackingUnavailable if transient else TrackingError
        failure = kind(re.sub(r"://[^/\s]*@", "://", message))  # no password is shown
        failure.code = getattr(error, "error_code", "")
        raise failure from error


class ExplainedClient:
    """An `MlflowClient` whose every call raises `TrackingError` in place of MLflow's errors."""

    def __init__(self, client: Any, uri: str) -> None:
        self._client, self._uri = client, uri

    def __getattr__(self, name: str) -> Any:
        return explained(self._uri)(getattr(self._client, name))


def _unanswered(error: BaseException | None) -> bool:
    from requests import exceptions

    while error and not isinstance(error, exceptions.SSLError):
        if isinstance(error, exceptions.ConnectionError | exceptions.Timeout):
            return True
        error = error.__cause__ or error.__context__
    return False
