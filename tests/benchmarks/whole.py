"""Whole commands, start-up and servers included."""

import contextlib
import subprocess
import sys
import tempfile
import time
from types import SimpleNamespace

import pandas as pd
import psutil

from tests import world

MONTH = ("2018-01-01", "2018-01-30")


def measure(*arguments, program=(world.RESEST,)):
    """Wall time, and the peak memory of the command with all its processes."""
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [*program, *map(str, arguments)], stdout=log, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(p.memory_info().rss for p in (process, *process.children(True)))
                )
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.5)
        seconds = time.perf_counter() - started
        log.seek(0)
        output = log.read()
    assert "failed:" not in output and not process.returncode, output
    return SimpleNamespace(seconds=seconds, gigabytes=peak / 1e9, output=output)


def backfill(lake, start, end, *more, **options):
    span = ("--start", start, "--end", end, "--source", world.NYISO / "archive")
    return measure("backfill", "--lake", lake, *span, *more, **options)


def described(name, run):
    return name, f"{run.seconds:.0f} s", f"{run.gigabytes:.2f} GB"


def pipeline(folder):
    yield "backfill", "time", "peak memory, all processes"
    few = backfill(folder / "few", MONTH[0], "2018-01-03", "--workers", 2)
    yield described("3 days, 2 workers", few)
    two = backfill(folder / "two", *MONTH, "--workers", 2)
    yield described("30 days, 2 workers", two)
    one = backfill(
        folder / "one", *MONTH, program=(sys.executable, "-m", "tests.benchmarks.sampled")
    )
    yield described("30 days, 1 worker", one)
    world.assert_same_lake(folder / "two", folder / "one")
    yield (
        "two workers against one, with equal tables",
        f"{one.seconds / two.seconds:.2f}× as fast",
        "",
    )
    yield (
        "ten times the days",
        f"{two.seconds / few.seconds:.1f}×",
        f"{two.gigabytes / few.gigabytes:.2f}×",
    )
    yield "not mathematics, with 1 worker", f"{100 * float(one.output.split()[-1]):.0f}%", ""


def quarter(folder):
    yield "backfill", "time", "peak memory, all processes", "lake"
    run = backfill(folder, "2018-01-01", "2018-03-31")
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    yield *described("January to March 2018", run), f"{size / 1e6:.0f} MB"
    run = measure(
        "report",
        "--lake",
        folder,
        "--start",
        "2018-01-01",
        "--end",
        "2018-03-31",
        "--out",
        folder / "r.html",
    )
    yield (
        *described("its report", run),
        f"a file of {(folder / 'r.html').stat().st_size / 1e6:.1f} MB",
    )


def nightly(folder):
    """One more day, by the nightly run's steps. A short window fills the lakes quickly."""
    (quick := folder / "quick.toml").write_text(
        "[prior]\nwindow_days = 1\nmin_days = 0\nmax_error_ratio = 99"
    )
    filling = ("--config", quick, "--scenario", "clean", "--estimator", "prior-only")
    last = ("2018-07-01", "2018-07-30")
    spans = [("2016-12-02", "2017-03-31"), ("2017-12-02", "2018-03-31"), ("2018-06-02", last[1])]
    yield "lake", "one more day", "peak memory, all processes", "`status`"
    for name, filled in (("one month", [last]), ("ten months", spans)):
        for span in filled:
            backfill(folder / name, *span, *filling)
        run = backfill(folder / name, "2018-07-31", "2018-07-31")
        yield *described(name, run), f"{measure('status', '--lake', folder / name).seconds:.1f} s"


def grids(folder, names=("case14", "case30", "case57", "case118", "case300")):
    """One day of `bayes` at sensor-bias:0.5. Each time includes 15 s or so of start-up."""
    yield "grid", "intervals", "success", "train", "its memory", "replay", "its memory"
    day = "2018-02-01"
    for name in names:
        (config := folder / f"{name}.toml").write_text(f"grid.network = '{name}'")
        where = ("--lake", folder / name, "--config", config)
        measure(
            "ingest",
            *where,
            "--start",
            "2018-01-02",
            "--end",
            day,
            "--source",
            world.NYISO / "archive",
        )
        train = measure("train", *where, "--day", day)
        choice = ("--scenario", "sensor-bias:0.5", "--estimator", "bayes")
        replay = measure("replay", *where, "--start", day, "--end", day, *choice, "--workers", 1)
        metrics = pd.read_parquet(folder / name / "metrics").iloc[0]
        yield (
            name,
            metrics.intervals,
            f"{100 * metrics.success_rate:.1f}%",
            *described("", train)[1:],
            *described("", replay)[1:],
        )
