"""Run days on a Dask cluster, through prefect-dask."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import Task

from resest.flows.runtime.servers import deliver_history
from resest.tasks.lake.partitions import MARKER, Lake
from resest_core.errors import InputError

_CONNECT_SECONDS = 20  # a round choice


@dataclass(frozen=True)
class Cluster:
    runner: Any
    size: int

    def submit(self, task: "Task[..., Any]", parameters: dict[str, Any]) -> Any:
        """Dask gives a lost worker's days to another, which atomic writes make safe."""
        return self.runner.submit(task, parameters)


@contextmanager
def connect(address: str | None, lake: Lake) -> Iterator[Cluster]:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError(
            "--dask needs the dask extra; in your clone of resest, run "
            "`.venv/bin/pip install --constraint requirements-dev.txt --editable '.[dask]'`"
        ) from None
    with DaskTaskRunner(address=address, client_kwargs={"timeout": _CONNECT_SECONDS}) as runner:
        try:
            runner.client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler with a worker answers at {address} ({error}); start "
                "`dask scheduler` and `dask worker`, or check --dask"
            ) from None
        sees_lake = runner.client.run(Path.exists, lake.root / MARKER)
        if unmounted := [worker for worker, sees in sees_lake.items() if not sees]:
            raise InputError(
                f"Dask worker {unmounted[0]} does not see {lake.root}; mount the lake there"
            )
        try:
            yield Cluster(runner, len(sees_lake))
        finally:
            with suppress(OSError):  # the results are stored, even if the cluster has gone
                runner.client.run(_deliver_history, on_error="ignore")


async def _deliver_history() -> None:
    """Dask calls this in a worker's event loop, where Prefect would not wait for the delivery."""
    await asyncio.to_thread(deliver_history)
