"""The commands for the lake's servers: `resest serve`, `resest ui` and `resest secure`."""

import asyncio
import os
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import datetime

from filelock import Timeout

from resest.conf.settings import Settings, is_url
from resest.flows.cli.launch import wait_notice
from resest.flows.runtime import servers
from resest.flows.runtime.console import err, out
from resest.tasks.days import NEW_YORK
from resest.tasks.lake import access
from resest.tasks.lake.partitions import Lake
from resest.tasks.tracking import location
from resest_core.errors import InputError


def serve(lake: Lake, settings: Settings, config: str | None) -> None:
    local, keep_days = not os.environ.get("PREFECT_API_URL"), settings.nightly.keep_runs_days
    if local:  # before Prefect is imported, or it would use the home folder
        os.environ["PREFECT_HOME"] = str(lake.root / "prefect")
    first = next_run(settings.nightly.cron, config)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if servers.served_url(lake):
            raise InputError(f"`resest serve` already runs on {lake.root}; stop it first")
        running: list[servers.Server] = []
        with lake.locked(lambda: wait_notice(lake)):
            try:
                stack.enter_context(servers.serve_lock(lake))
            except Timeout:
                raise InputError(f"`resest serve` already runs on {lake.root}") from None
            record = {"keep_runs_days": keep_days}
            lake.write_json("serve.json", record)  # the last address may be someone else's by now
            login = local and access.has_secret(lake.root)
            if local:
                server = servers.prefect_server(lake, keep_days, settings.ports.prefect, ui=True)
                running.append(stack.enter_context(server))
            mlflow_url = _mlflow_ui(lake, settings.ports.mlflow, stack, running)
            if local:
                servers.await_prefect(lake, running[0])
            api = os.environ["PREFECT_API_URL"]
            lake.write_json("serve.json", {**record, "api": api, "login": login})
        arguments = ["-m", "resest.flows.deployments", str(lake.root), config or ""]
        # Prefect's runner makes a folder of a fixed name there, which another user may own.
        private = stack.enter_context(tempfile.TemporaryDirectory(prefix="resest-"))
        env = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO", "TMPDIR": private}
        running.append(stack.enter_context(servers.supervised(lake, "runs", arguments, env)))
        out.print(f"Prefect UI: {api.rstrip('/').removesuffix('/api')}\nMLflow UI:  {mlflow_url}")
        out.print(
            f"Nightly run: '{settings.nightly.cron}', New York time, from {first:%Y-%m-%d %H:%M}. "
            f"Log: {running[-1].log}"
        )
        if login:
            out.print(f"Prefect's UI asks for the line in {lake.root / access.SECRET}")
        if local and (warning := access.open_warning(lake.root)):
            err.print(f"warning: {warning}", style="yellow")
        _stay_up(running)


def secure(lake: Lake) -> None:
    """A server reads the secret as it starts, so one that is running would stay open unnoticed."""
    with lake.locked(lambda: wait_notice(lake)):
        if not access.has_secret(lake.root) and servers.served_url(lake):
            raise InputError(
                f"`resest serve` runs on {lake.root}; stop it, run this again, and start it"
            )
        access.create_secret(lake.root)
    access.read_secret(lake.root)
    if warning := access.open_warning(lake.root):
        raise InputError(warning)
    out.print(f"This lake's Prefect server asks for the line in {lake.root / access.SECRET}")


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


def next_run(cron: str, config: str | None) -> datetime:
    """When Prefect's scheduler would first start a run. It parses some that it never starts."""
    from prefect.server.schemas.schedules import CronSchedule

    fault = "Prefect cannot read it"
    with suppress(ValueError):
        schedule = CronSchedule(cron=cron, timezone=NEW_YORK.key)
        fault = "Prefect finds no date for it"
        if dates := asyncio.run(schedule.get_dates(n=1)):
            return dates[0]
    raise InputError(f"{config}: nightly.cron = {cron!r}: {fault}; write it as '30 3 * * *'")
