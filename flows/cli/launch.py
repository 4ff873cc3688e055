"""Run a flow from the command line, on the right Prefect server."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from resest.conf.settings import load_settings
from resest.flows.runtime import console, servers
from resest.tasks.lake.partitions import Lake
from resest.tasks.outcome import Outcome, PartlyFailed


def wait_notice(lake: Lake) -> None:
    console.err.print(f"Waiting for another command to finish with {lake.root}")


def run_flow(lake: Lake, entry: str, **parameters: Any) -> Outcome:
    """`entry` is `module:flow` under resest.flows. It is imported only once the server is known."""
    module, name = f"resest.flows.{entry}".split(":")
    console.show_progress.set(True)
    keep_days = load_settings(parameters.get("config")).nightly.keep_runs_days
    # A command that forgot --config must not delete the runs that the service keeps.
    keep_days = max(keep_days, lake.read_json("serve.json").get("keep_runs_days", 0))
    with lake.locked(lambda: wait_notice(lake)), _prefect(lake, module, keep_days):
        try:
            return getattr(import_module(module), name)(lake=str(lake.root), **parameters)
        except PartlyFailed as failure:
            return failure.outcome


@contextmanager
def _prefect(lake: Lake, module: str, keep_days: int) -> Iterator[None]:
    """The user's server, else that of `resest serve`, else one for this command alone.

    Prefect's own temporary server is slower to start, and loses task history when it exits.
    """
    if url := os.environ.get("PREFECT_API_URL"):
        if secret := servers.secret_for(lake, url):
            servers.use_prefect(lake, url, secret)
        yield
    elif url := servers.served_url(lake):
        servers.use_prefect(lake, url, servers.secret_for(lake, url))
        yield
    else:
        with servers.prefect_server(lake, keep_days) as server:
            import_module(module)  # while the server starts
            servers.await_prefect(lake, server)
            try:
                yield
            finally:
                servers.deliver_history()
