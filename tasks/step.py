"""What all the steps share as Prefect tasks: no cache, a rule for retries, and the log."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, ParamSpec, TypeVar

from prefect import State, Task, get_run_logger
from prefect.cache_policies import NO_CACHE

from resest.tasks.compute import workers
from resest.tasks.nyiso.client import TransientDownload
from resest.tasks.tracking.faults import TrackingUnavailable
from resest_core.errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Round choices. A lost worker also fails the other days that its pool had in hand, so a day gets
# two more attempts. MLflow's client has already made several requests, so it gets one.
WORKER_RETRIES, MLFLOW_RETRIES = 2, 1
_RETRY_SECONDS = 1


def step(
    name: str, run_name: str, retries: int = 0
) -> Callable[[Callable[Parameters, Result]], Task[Parameters, Result]]:
    """Prefect's `@task`. No result is cached or stored, since the lake knows what is current."""
    return lambda function: Task(
        function,
        name=name,
        task_run_name=run_name,
        retries=retries,
        retry_delay_seconds=_RETRY_SECONDS,
        retry_condition_fn=_is_transient,
        cache_policy=NO_CACHE,
        persist_result=False,
    )


def _is_transient(task: Any, task_run: Any, state: State[Any]) -> bool:
    """Bad input and faults in the mathematics would only fail again."""
    return isinstance(state.data, TransientDownload | TrackingUnavailable | BrokenExecutor)


def compute(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function of tasks/compute on a worker. What it logs goes to the running task."""
    logger = get_run_logger()
    try:
        return workers.call(function, arguments, logger.log)
    except Exception as error:
        if not isinstance(error, InputError):  # Prefect logs no traceback of what it will not retry
            logger.exception("%s failed", function.__name__)
        raise
