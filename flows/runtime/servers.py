"""Start and stop the local Prefect and MLflow servers, on 127.0.0.1 only."""

import http.client
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from resest.tasks.lake.access import read_secret
from resest.tasks.lake.partitions import Lake
from resest.tasks.tracking import location

HOST = "127.0.0.1"
_START_SECONDS = 180  # a round choice, far above the ten or so that a start takes
_DELIVERY_SECONDS = 10  # a round choice; Prefect sends its logs every two
_EVENT_DAYS = 7  # Prefect's own default


class ServerError(RuntimeError):
    """A server did not start, or stopped by itself."""


@dataclass(frozen=True)
class Server:
    name: str
    process: "subprocess.Popen[bytes]"
    log: Path
    port: int = 0

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def check(self) -> None:
        if self.process.poll() is not None:
            last = self.log.read_text(errors="replace").strip().splitlines()[-1:]
            raise ServerError(f"{self.name} stopped ({''.join(last)[:300]}); see {self.log}")

    def wait_for(self, path: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            self.check()
            connection = http.client.HTTPConnection(HOST, self.port, timeout=5)
            try:
                connection.request("GET", path)
                if connection.getresponse().status == 200:
                    return
            except OSError:
                pass
            finally:
                connection.close()
            time.sleep(0.1)
        raise ServerError(f"{self.name} did not answer in {_START_SECONDS} s; see {self.log}")


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, preferred))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def supervised(
    lake: Lake, name: str, arguments: list[str], environment: Mapping[str, str], port: int = 0
) -> Iterator[Server]:
    """Run `python <arguments>` until the block ends. Servers of one `name` run one at a time."""
    log = lake.root / "logs" / f"{name}.log"
    log.parent.mkdir(exist_ok=True)
    supervisor = [str(Path(__file__).with_name("supervisor.py")), str(log.with_suffix(".lock"))]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-I", *supervisor, sys.executable, "-P", *arguments],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            env={**os.environ, **environment},
            # MLflow drops files where it runs; but a user's URI may be relative to here.
            cwd=None if location.external_uri() else log.parent,
            start_new_session=True,
        )
    try:
        yield Server(name, process, log, port)
    finally:
        process.communicate()


@contextmanager
def prefect_server(lake: Lake, keep_days: int, port: int = 0, ui: bool = False) -> Iterator[Server]:
    """Point this process at a new server. Call `await_prefect` before using it."""
    home, port = lake.root / "prefect", free_port(port)
    home.mkdir(exist_ok=True)
    if not (home / "ready").exists():  # a kill while it was being built leaves half a schema
        for path in [*home.glob("prefect.db*"), *home.glob("memo_store.toml")]:
            path.unlink()
    secret = read_secret(lake.root)
    use_prefect(lake, f"http://{HOST}:{port}/api", secret)
    arguments = ["-m", "prefect", "server", "start", "--host", HOST, "--port", str(port)]
    environment = {
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://{HOST}:{port},http://localhost:{port}",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": f"P{keep_days}D",
        "PREFECT_SERVER_EVENTS_RETENTION_PERIOD": f"P{min(keep_days, _EVENT_DAYS)}D",
    }
    if secret:  # in the environment: other users can read a process's arguments
        environment["PREFECT_SERVER_API_AUTH_STRING"] = secret
    arguments += ["--ui"] if ui else ["--no-ui", "--no-scheduler"]
    with supervised(lake, "prefect", arguments, environment, port) as server:
        yield server


def await_prefect(lake: Lake, server: Server) -> None:
    server.wait_for("/api/ready")
    (lake.root / "prefect" / "ready").touch()


def use_prefect(lake: Lake, url: str, secret: str | None) -> None:
    """Prefect reads its settings once, at import, so this must come first."""
    os.environ["PREFECT_API_URL"] = url
    if secret:
        os.environ["PREFECT_API_AUTH_STRING"] = secret
    os.environ["PREFECT_HOME"] = str(lake.root / "prefect")
    os.environ["no_proxy"] = ",".join(
        filter(None, [os.environ.get("no_proxy", os.environ.get("NO_PROXY")), HOST])
    )


@contextmanager
def mlflow_server(lake: Lake, port: int) -> Iterator[Server]:
    port = free_port(port)
    arguments = ["-m", "mlflow", "ui", "--host", HOST, "--port", str(port), "--workers", "1"]
    arguments += ["--backend-store-uri", location.tracking_uri(lake)]
    arguments += ["--default-artifact-root", location.artifacts(lake), "--no-serve-artifacts"]
    environment = {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",  # it would cost 2 GB
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    with supervised(lake, f"mlflow-{port}", arguments, environment, port) as server:
        yield server


def serve_lock(lake: Lake) -> FileLock:
    """Held by `resest serve`. A copied lake has the record of its server, but not this lock."""
    return FileLock(lake.root / ".serve.lock", timeout=0)


def served_url(lake: Lake) -> str | None:
    """The API of the `resest serve` that runs on this lake, if one does."""
    try:
        with serve_lock(lake):
            return None
    except Timeout:
        return lake.read_json("serve.json").get("api")


def secret_for(lake: Lake, url: str | None) -> str | None:
    """The lake's secret if `url` is the server that its running `resest serve` started. Any other
    server, even one that `resest serve` was told to use, is never sent it."""
    given = re.sub(r"^http://localhost:", f"http://{HOST}:", (url or "").rstrip("/"))
    record = lake.read_json("serve.json")
    if record.get("login") and given == record.get("api") == served_url(lake):
        return read_secret(lake.root)
    return None


def deliver_history() -> None:
    """Task states and logs are sent in the background, and must arrive before the server stops."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=_DELIVERY_SECONDS)
    APILogWorker.drain_all(timeout=_DELIVERY_SECONDS)
