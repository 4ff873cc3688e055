"""The Prefect tasks. None caches or stores its result: the lake knows what is current."""

from collections.abc import Callable
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from resest.tasks.compute.workers import compute
from resest_core.errors import InputError


class Work:
    """A call that Prefect passes on whole. It would walk through a tuple or a dataclass."""

    def __init__(self, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        self.label, self.function, self.arguments = label, function, arguments


@task(task_run_name="{work.label}", cache_policy=NO_CACHE, persist_result=False)
def on_worker(work: Work) -> Any:
    """One day's simulation, training or replay. Bad input fails the task, not the flow."""
    result = compute(work.function, *work.arguments)
    if isinstance(result, InputError):
        raise result
    return result


@task(task_run_name="{work.label}", cache_policy=NO_CACHE, persist_result=False)
def in_flow(work: Work) -> Any:
    """Work that stays in the flow's process: downloads, and writes to MLflow."""
    return work.function(*work.arguments)
