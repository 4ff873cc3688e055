"""`resest serve` as an operator runs it, and both UIs in a browser."""

import json
import re
import signal
import time
from pathlib import Path

import requests

from resest import flows
from resest.tasks.days import DAY, days_from, today
from resest.tasks.lake import Lake
from tests import world
from tests.nyiso_site import serving, site_files


def test_a_scheduled_run_catches_up_and_the_servers_stop_cleanly(tmp_path, prefect_url, page):
    root, config, missed = (
        tmp_path / "lake",
        tmp_path / "serve.toml",
        days_from(today() - 2 * DAY, today() - DAY),
    )
    with serving(site_files(days_from(today() - 9 * DAY, today()))) as site:
        small = Path(world.SMALL).read_text().replace("http://127.0.0.1:9/", site.url)
        config.write_text(
            small + "[nightly]\ncron = '* * * * *'\n[ports]\nprefect = 0\nmlflow = 0\n"
        )
        flows.backfill(
            missed[0] - DAY, missed[0] - DAY, lake=str(root), config=str(config), workers=1
        )
        where = ("--lake", root, "--config", config)
        assert "no results" in world.run("status", "--check", *where, status=1)
        process = world.start("serve", *where)
        try:
            prefect, mlflow = (
                re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
                for _ in range(2)
            )

            def ask(kind, **query):
                return requests.post(f"{prefect}/api/{kind}/filter", json=query, timeout=30).json()

            assert "already runs" in world.run("serve", *where, status=2)
            deadline = time.monotonic() + 300

            def first_run_in(*states):
                wanted = {"state": {"type": {"any_": [*states, "COMPLETED", "FAILED", "CRASHED"]}}}
                while not (runs := ask("flow_runs", flow_runs=wanted)):
                    assert time.monotonic() < deadline and process.poll() is None
                    time.sleep(1)
                return runs[0]

            nightly = first_run_in("PENDING", "RUNNING")["deployment_id"]
            requests.post(f"{prefect}/api/deployments/{nightly}/pause_deployment", timeout=30)
            run = first_run_in()
            assert run["state_type"] == "COMPLETED" and run["auto_scheduled"]
            assert {f["name"] for f in ask("flows")} == {
                "nightly",
                "ingest",
                "train",
                "replay",
                "backfill",
            }
            assert "days replayed: 2" in " ".join(artifact["data"] for artifact in ask("artifacts"))
            assert Lake(root).days("metrics")[1:] == missed and (root / "report.html").exists()
            status = json.loads(world.run("status", "--check", "--json", *where))
            assert status["champion"]["day"] == str(today())

            world.run("ingest", "--start", missed[0], "--end", missed[0], *where)
            assert len(ask("flow_runs", flows={"name": {"any_": ["ingest"]}})) == 1
            check_the_training_run_page(page, mlflow, root)
        finally:
            process.send_signal(signal.SIGTERM)
        world.finish(process)
    assert not world.processes_under(root)


def check_the_training_run_page(page, mlflow, root):
    run = world.tracking(root).runs("training", today())[0].info
    address = f"{mlflow}/#/experiments/{run.experiment_id}/runs/{run.run_id}"
    with page() as (tab, _):
        tab.goto(address)
        for text in (f"The prior for {today()}, trained on", "baseline_rmse_mw", "resest-prior"):
            tab.get_by_text(text).first.wait_for()
        tab.goto(f"{address}/artifacts/calibration.png")
        tab.wait_for_function("[...document.images].some(image => image.naturalWidth == 550)")
