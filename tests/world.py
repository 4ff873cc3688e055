"""The lakes, servers and commands that the tests run against."""

import doctest
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from resest.conf.settings import load_settings
from resest.tasks import synthetic
from resest.tasks.compute import simulation
from resest.tasks.days import DAY, days_from
from resest.tasks.lake import access
from resest.tasks.lake.partitions import Lake
from resest.tasks.lake.schemas import TABLES
from resest.tasks.nyiso import sources
from resest.tasks.nyiso.store import IngestionBatch
from resest.tasks.workspace import Workspace

ROOT = Path(__file__).resolve().parents[1]
NYISO = Path(os.environ.get("RESEST_NYISO", ROOT.parent / "shared" / "nyiso"))
SMALL = str(ROOT / "tests" / "small.toml")
DAYS = (date(2018, 3, 10), date(2018, 3, 11))  # the clocks change on the second
RESEST = str(Path(sys.executable).with_name("resest"))


def write_source(folder):
    synthetic.write_days(folder, days_from(DAYS[0] - 21 * DAY, DAYS[1] + DAY))


def ingest(root, source, wanted=None, **limits):
    """Ingest with no flow around it. Returns the batch, with its lake and outcome."""
    settings = load_settings(SMALL).source.model_copy(update=limits)
    batch = IngestionBatch(Lake.open(Path(root), create=True), settings, wanted)
    for path in sources.local_files(Path(source), wanted)[0]:
        sources.take_file(batch, path)
    return batch


def simulated_workspace(root, source, wanted=None, config=None):
    workspace = Workspace(ingest(root, source, wanted).lake, load_settings(config))
    workspace.prepare_model()
    for day in workspace.lake.days("load"):
        simulation.simulate_day(workspace, day)
    return workspace


def open_workspace(root):
    workspace = Workspace(Lake.open(root), load_settings())
    workspace.prepare_model()
    return workspace


def build_prefect_database(home):
    line = [sys.executable, "-m", "prefect", "server", "database", "upgrade", "--yes"]
    env = os.environ | {"PREFECT_HOME": str(home)}
    subprocess.run(line, env=env, check=True, capture_output=True)
    (home / "ready").touch()


@contextmanager
def prefect_server(folder, home):
    """It stands for a user's own server, so it has no login."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from resest.flows.runtime import servers

    lake = Lake.open(folder, create=True)
    (folder / access.SECRET).unlink(missing_ok=True)
    shutil.copytree(home, folder / "prefect")
    # Starting a server points the whole process at it. These services would only poll.
    idle = ("CANCELLATION_CLEANUP", "FOREMAN", "LATE_RUNS", "PAUSE_EXPIRATIONS", "REPOSSESSOR")
    off = {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in (*idle, "TRIGGERS")}
    environment = patch.dict(os.environ, off)
    environment.start()
    with servers.prefect_server(lake, keep_days=1) as server:
        environment.stop()
        servers.await_prefect(lake, server)
        with temporary_settings({PREFECT_API_URL: f"{server.url}/api"}):
            yield f"{server.url}/api"
            servers.deliver_history()


def start(*arguments, prefect=None, env=None, **options):
    """Start `resest`. Without `prefect` it brings up a server of its own."""
    env = os.environ | ({"PREFECT_API_URL": prefect} if prefect else {}) | (env or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([RESEST, *map(str, arguments)], env=env, **pipes, **options)


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def run(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)


def run_example(flow):
    """Run the example in a flow's docstring. It needs the fixture `example_folder`."""
    example = doctest.DocTestParser().get_doctest(flow.fn.__doc__, {}, flow.name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def backfill_arguments(root, source):
    span = ("--start", DAYS[0], "--end", DAYS[1])
    return ("backfill", *span, "--source", source, "--lake", root, "--config", SMALL)


def assert_same_lake(root, expected, estimator=None):
    """With `estimator`, `root` holds the results of that one alone."""
    for table in TABLES:
        rows = pd.read_parquet(expected / table)
        if estimator and "estimator" in rows:
            rows = rows[rows.estimator == estimator].reset_index(drop=True)
        pd.testing.assert_frame_equal(pd.read_parquet(root / table), rows, check_exact=True)


def tracking(root):
    from resest.tasks.tracking.store import Tracking

    return Tracking(Lake.open(root), "resest")


def versions(root):
    found = tracking(root).client.search_model_versions()
    return sorted((int(v.version), v.tags["day"], v.tags["accepted"]) for v in found)


def processes_under(root):
    """Live processes that name `root`, or work inside it."""
    import psutil

    return [
        process
        for process in psutil.process_iter(["cmdline", "cwd"])
        if str(root) in " ".join([*(process.info["cmdline"] or []), process.info["cwd"] or ""])
    ]


@contextmanager
def browser_page(playwright, chromium):
    """Yields a page, and the list of requests to anywhere but loopback, which are all refused."""
    quiet = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    outside = []

    def gate(route):
        if route.request.url.startswith(("http://127.0.0.1:", "file:")):
            return route.continue_()
        outside.append(route.request.url)
        return route.abort()

    with playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(90_000)
        page.route("**/*", gate)
        yield page, outside
        browser.close()
