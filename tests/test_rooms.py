"""Imports stay light, and the public surface is the one that is promised."""

import inspect
import subprocess
import sys
import tomllib

import pytest

import resest.flows
import resest_core
from tests.world import ROOT


def test_the_core_brings_in_no_pipeline():
    code = "import sys; from resest_core import *; print({'prefect', 'mlflow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_help_imports_nothing_heavy():
    code = "import sys, resest.flows.cli as c; c.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "pydantic", "prefect", "mlflow"} & set(loaded)


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    rooms = ("conf", "flows", "tasks", "resest_core")
    found = {
        ".".join(p.parent.relative_to(ROOT).parts) for r in rooms for p in (ROOT / r).rglob("*.py")
    }
    assert found == {name.removeprefix("resest.") for name in listed}


PROMISED = {
    "fit_prior": "net meters readings auxiliary timezone",
    "estimate": "net prior time auxiliary estimator timezone",
    "estimate_series": "prior readings auxiliary estimator timezone",
    "predict_readings": "prior auxiliary timezone",
    "save_prior": "prior folder",
    "load_prior": "folder",
    "read_grid": "path",
    "ingest": "start end source lake config force",
    "train": "day lake config force",
    "replay": "start end scenarios estimators lake config force workers dask",
    "backfill": "start end source scenarios estimators lake config force workers dask",
    "nightly": "lake config",
    "reproduce": "start end out trials estimators lake config force workers",
}


@pytest.mark.parametrize("name", PROMISED)
def test_released_parameters_stay(name):
    function = getattr(resest.flows if name in resest.flows.__all__ else resest_core, name)
    parameters, promised = list(inspect.signature(function).parameters), PROMISED[name].split()
    assert parameters[: len(promised)] == promised


def test_nothing_is_exported_without_a_promise():
    errors = {"InputError", "BadFileError", "ModelMismatchError", "UnobservableError"}
    classes = errors | {"InputWarning", "Prior", "Estimates", "Monitor"}
    assert {*resest_core.__all__, *resest.flows.__all__} == set(PROMISED) | classes


@pytest.mark.parametrize("name", ["nightly", "ingest", "train", "replay", "backfill"])
def test_the_entry_points_that_released_deployments_store_still_load(name):
    from prefect.flows import load_flow_from_entrypoint

    flow = load_flow_from_entrypoint(f"resest.flows.pipeline.{name}", use_placeholder_flow=False)
    assert flow is getattr(resest.flows, name)
