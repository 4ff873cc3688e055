"""What a user does with a release's files: run by the release itself, and by every later one."""

import contextlib
import io
import tarfile
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import resest_core as rs
from resest import flows
from resest.flows import cli
from tests.released import surface

HERE = Path(__file__).parent
FIRST, LAST, NEXT = "2018-02-01", "2018-02-02", "2018-02-03"
ESTIMATORS = ("bayes", "wls", "wls-lnr", "rwl1", "rwl1-prior", "prior-only")
KINDS = ("calibrated", "paper")


def unpack(release, folder):
    with tarfile.open(HERE / release / "files.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def command(*words):
    """What it prints. A command sets up its process, which a test's must not be."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as text,
        patch("signal.signal"),
        patch.dict("os.environ"),
    ):
        assert cli.main([str(word) for word in words]) == 0, text.getvalue()
    return text.getvalue()


def tables(folder):
    return [pd.read_csv(folder / f"{name}.csv") for name in ("readings", "auxiliary")]


def one_more_day(folder):
    where = {"lake": str(folder / "lake"), "config": str(folder / "settings.toml")}
    return flows.backfill(NEXT, NEXT, str(folder / "source"), **where, workers=1)


def whole_surface(folder):
    """`folder` has had `one_more_day`."""
    lake, model, out = folder / "lake", folder / "calibrated", folder / "out"
    given = ("--readings", folder / "readings.csv", "--auxiliary", folder / "auxiliary.csv")
    command("estimate", "--model", model, *given, "--out", out)
    return surface.gather(
        surface.commands(),
        surface.settings(),
        surface.names(),
        surface.lake_columns(lake, NEXT),
        surface.result_columns(rs.estimate_series(rs.load_prior(model), *tables(folder)), out),
        surface.json_keys("status", command("status", "--json", "--lake", lake)),
        surface.json_keys("analyze", command("analyze", "--json", "--model", model)),
    )
