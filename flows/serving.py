"""The commands that stay up: `resest serve` and `resest ui`."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from filelock import Timeout

from resest.conf.settings import Settings, is_url
from resest.flows import servers
from resest.flows.console import out
from resest.flows.launch import wait_notice
from resest.tasks.lake import Lake
from resest.tasks.tracking import location
from resest_core.errors import InputError


def serve(lake: Lake, settings: Settings, config: str | None) -> None:
    _check_cron(settings.nightly.cron, config)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if servers.served_url(lake):
            raise InputError(f"`resest serve` already runs on {lake.root}; stop it first")
        running: list[servers.Server] = []
        with lake.locked(lambda: wait_notice(lake)):
            try:
                stack.enter_context(servers.serve_lock(lake))
            except Timeout:
                raise InputError(f"`resest serve` already runs on {lake.root}") from None
            if not os.environ.get("PREFECT_API_URL"):
                port = settings.ports.prefect
                running.append(stack.enter_context(servers.prefect_server(lake, port, ui=True)))
            mlflow_url = _mlflow_ui(lake, settings.ports.mlflow, stack, running)
            if running and running[0].name == "prefect":
                servers.await_prefect(lake, running[0])
            api = os.environ["PREFECT_API_URL"]
            lake.write_json("serve.json", {"api": api})
        arguments = ["-m", "resest.flows.deployments", str(lake.root), config or ""]
        logs = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO"}
        running.append(stack.enter_context(servers.supervised(lake, "runs", arguments, logs)))
        out.print(f"Prefect UI: {api.rstrip('/').removesuffix('/api')}\nMLflow UI:  {mlflow_url}")
        out.print(f"Nightly run: '{settings.nightly.cron}', New York time. Log: {running[-1].log}")
        _stay_up(running)


def ui(lake: Lake, port: int) -> None:
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        running: list[servers.Server] = []
        out.print(f"MLflow UI: {_mlflow_ui(lake, port, stack, running)}")
        if running:
            _stay_up(running)


def _mlflow_ui(lake: Lake, port: int, stack: ExitStack, running: list[servers.Server]) -> str:
    if (uri := location.external_uri()) and is_url(uri):
        return uri
    if not uri and not location.database(lake).exists():
        from resest.tasks.tracking.store import create_store

        with lake.locked(lambda: wait_notice(lake)):
            create_store(lake)
    server = stack.enter_context(servers.mlflow_server(lake, port))
    server.wait_for("/health")
    running.append(server)
    # Without the query, MLflow opens its pages for language models, which hide the runs.
    return f"{server.url}/#/experiments?workflowType=machine_learning"


def _stay_up(running: Sequence[servers.Server]) -> None:
    out.print("Press Ctrl-C to stop.")
    while True:
        time.sleep(0.5)
        for server in running:
            server.check()


def _check_cron(cron: str, config: str | None) -> None:
    from datetime import datetime

    from cronsim import CronSim, CronSimError

    try:
        CronSim(cron, datetime.now())
    except CronSimError as error:
        raise InputError(
            f"{config}: nightly.cron = {cron!r}: {error}; write it as '30 3 * * *'"
        ) from None
