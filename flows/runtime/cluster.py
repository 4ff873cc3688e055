"""Run days on a Dask cluster, through prefect-dask."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from resest.tasks.lake.partitions import MARKER, Lake
from resest.tasks.prefect_tasks import Work, on_worker
from resest_core.errors import InputError

_CONNECT_SECONDS = 20


@dataclass(frozen=True)
class Cluster:
    runner: Any
    size: int

    def submit(self, work: Work) -> Any:
        """Dask gives a lost worker's days to another, which atomic writes make safe."""
        return self.runner.submit(on_worker, {"work": work})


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
        if blind := [worker for worker, sees in sees_lake.items() if not sees]:
            raise InputError(
                f"Dask worker {blind[0]} does not see {lake.root}; mount the lake there"
            )
        yield Cluster(runner, len(sees_lake))
