"""Flows that log in to their lake's Prefect server when a Python program calls them."""

import inspect
from collections.abc import Callable
from typing import Any

from prefect import Flow
from prefect.settings import PREFECT_API_AUTH_STRING, get_current_settings, temporary_settings

from resest.conf.settings import lake_path
from resest.flows.runtime.servers import secret_for
from resest.tasks.lake.partitions import Lake


class LakeFlow(Flow[Any, Any]):
    """Prefect calls its server before a flow's body runs, so the body cannot log in."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(inspect.signature(self.fn).parameters, args, strict=False)) | kwargs
        lake = Lake(lake_path(given.get("lake")))
        if not (secret := secret_for(lake, get_current_settings().api.url)):
            return super().__call__(*args, **kwargs)
        with temporary_settings({PREFECT_API_AUTH_STRING: secret}):
            return super().__call__(*args, **kwargs)


def lake_flow(**options: Any) -> Callable[[Callable[..., Any]], LakeFlow]:
    """Prefect's `@flow`, for a function with a `lake` parameter."""
    return lambda function: LakeFlow(function, **options)
