"""Record what a release stores and offers: python -m tests.released.record NAME FOLDER

Run it with that release installed. MLflow stores the paths of both the install and FOLDER, so
give neutral ones. All the data is synthetic.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from datetime import date
from pathlib import Path

import pandas as pd

import resest_core as rs
from resest.tasks import synthetic
from tests.released import use

SETTINGS = """\
[grid]
network = "case9"

[prior]
window_days = 2
min_days = 1.0
validation_days = 1
points = 60

[replay]
scenarios = ["scaling:0.2"]
estimators = ["bayes", "wls"]
"""


def resest(*words):
    start = "import sys; from resest.flows.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", start, *words], check=True)


def write_source():
    Path("source").mkdir()
    for day in pd.date_range(date(2018, 1, 30), use.NEXT).date:
        for name, data in synthetic.day_files(day).items():
            path = Path("source", Path(name).stem + ".zip")
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(Path(name).name, data)


def write_own_files():
    """The lake's readings, as a user's exports. In those to estimate, two meters are false."""
    readings = pd.read_parquet("lake/readings").drop(columns="day")[::4]
    prices = pd.read_parquet("lake/prices").query("zone in ('WEST', 'N.Y.C.')")
    rows = []
    for name in readings.columns[1:]:
        quantity, kind, element, *side = name.split("_")
        rows.append((name, quantity, kind, element, "".join(side)))
    meters = pd.DataFrame(
        rows, columns=["meter", "measurement_type", "element_type", "element", "side"]
    )
    meters["std_dev"] = (0.01 * readings.iloc[:, 1:].abs().max().to_numpy()).clip(0.25)
    meters.loc[meters.measurement_type == "v", "std_dev"] = 0.002
    meters.to_csv("meters.csv", index=False)
    prices.pivot(index="time", columns="zone", values="lbmp")[::4].to_csv("auxiliary.csv")
    readings[:-12].to_csv("history.csv", index=False)
    now = readings[-12:].assign(p_bus_4=500.0, q_line_2_to=-300.0)
    now.to_csv("readings.csv", index=False)
    pd.read_parquet("lake/true_states").drop(columns="day").merge(now.time).to_csv(
        "truth.csv", index=False
    )


def record(name, folder):
    kept = use.HERE.resolve() / name
    folder.mkdir()
    os.chdir(folder)
    Path("settings.toml").write_text(SETTINGS)
    write_source()
    span = ("--start", use.FIRST, "--end", use.LAST)
    resest("backfill", *span, "--source", "source", "--lake", "lake", "--config", "settings.toml")
    write_own_files()
    for kind in use.KINDS:
        Path("kind.toml").write_text(f"prior.kind = '{kind}'\nprior.points = 60")
        files = (
            "--meters",
            "meters.csv",
            "--readings",
            "history.csv",
            "--auxiliary",
            "auxiliary.csv",
        )
        resest("fit", "--grid", "case9", *files, "--config", "kind.toml", "--out", kind)
        prior, (readings, auxiliary) = rs.load_prior(kind), use.tables(folder)
        rs.predict_readings(prior, auxiliary[-12:]).to_csv(f"{kind}-predicted.csv", index=False)
        found = {
            estimator: rs.estimate_series(prior, readings, auxiliary, estimator=estimator).states
            for estimator in use.ESTIMATORS
        }
        pd.concat(found, names=["estimator"]).to_csv(f"{kind}-states.csv")
    for spare in ("lake/logs", "lake/prefect"):  # not promised, and too large to keep
        shutil.rmtree(spare)
    for spare in ("kind.toml", "history.csv"):
        Path(spare).unlink()

    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:xz", preset=9) as archive:
        archive.add(".", filter=anonymous)
    kept.mkdir(exist_ok=True)
    (kept / "files.tar.xz").write_bytes(packed.getvalue())
    span = ("--start", use.NEXT, "--end", use.NEXT)
    resest("backfill", *span, "--source", "source", "--lake", "lake", "--config", "settings.toml")
    (kept / "surface.json").write_text(json.dumps(use.whole_surface(folder), indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1], Path(sys.argv[2]).resolve())
