"""The registry of priors: one version for each training, and the rule for which one serves."""

import shutil
import tempfile
import warnings
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any, Self

import mlflow
from mlflow.entities import Dataset, DatasetInput, InputTag
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from resest.tasks.lake import Stamp
from resest.tasks.schemas import SCHEMAS, table_of
from resest.tasks.tracking.drift import log_night
from resest.tasks.tracking.store import NOTE, Tracking
from resest.tasks.train import FittedPrior
from resest_core.arrays import digest
from resest_core.errors import InputError
from resest_core.priors import storage

CHAMPION = "champion"


@dataclass(frozen=True)
class Version:
    number: int
    day: date  # the first day that it may serve: its data ends the day before
    accepted: bool
    verdict: str
    recipe: str
    run_id: str

    @classmethod
    def of(cls, entry: Any) -> Self:
        tags = entry.tags
        day, accepted = date.fromisoformat(tags["day"]), tags["accepted"] == "true"
        return cls(int(entry.version), day, accepted, tags["verdict"], tags["recipe"], entry.run_id)


class Registry:
    def __init__(self, tracking: Tracking, kind: str) -> None:
        self.tracking, self.client, self.kind = tracking, tracking.client, kind
        self.model_name = f"{tracking.name}-prior"

    def versions(self, **tags: object) -> list[Version]:
        """This lake's versions of this kind, oldest first."""
        tags |= {"lake": self.tracking.lake_id, "kind": self.kind}
        where = " AND ".join(f"tags.{name} = '{value}'" for name, value in tags.items())
        found = self.client.search_model_versions(f"name = '{self.model_name}' AND {where}")
        return sorted(map(Version.of, found), key=lambda version: (version.day, version.number))

    def current(self, day: date, recipe: str) -> Version | None:
        return next((v for v in self.versions(day=day)[-1:] if v.recipe == recipe), None)

    def serving(self, day: date) -> Version | None:
        """The newest accepted prior whose data ends before `day`."""
        found = self.versions(day=day, accepted="true") or self.versions(accepted="true")
        return next((version for version in reversed(found) if version.day <= day), None)

    def files(self, version: Version) -> dict[str, bytes]:
        with tempfile.TemporaryDirectory() as folder:
            try:
                path = self.client.download_artifacts(
                    version.run_id, "model/artifacts/prior", folder
                )
                files = storage.read_files(Path(path))
            except (MlflowException, FileNotFoundError):
                files = {}
        if storage.MANIFEST not in files:
            raise InputError(
                f"the files of prior version {version.number} are gone; run "
                f"`resest train --day {version.day} --force`"
            )
        return files

    def register(self, fitted: FittedPrior, recipe: str) -> Version:
        """Creating the version is the one step that counts. A kill before it leaves only an
        unfinished run, which is cleared here; `settle` completes what follows it."""
        if (same := self.current(fitted.day, recipe)) and self._holds(same, fitted):
            return same
        tracking, day = self.tracking, fitted.day
        for run in tracking.runs("training", day):
            orphan = not self.client.search_model_versions(f"run_id = '{run.info.run_id}'")
            if orphan and run.info.status != "FINISHED":
                self.client.delete_run(run.info.run_id)
        parameters = fitted.parameters
        window = f"{parameters['window_start']} to {parameters['window_end']}"
        word = "Accepted" if fitted.accepted else "Rejected"
        note = f"The prior for {day}, trained on {window}. {word}: {fitted.verdict}."
        tags = {"accepted": str(fitted.accepted).lower(), "day": str(day), "kind": self.kind}
        run = tracking.start("training", day, tags | {NOTE: note})
        run_id = run.info.run_id
        metrics = fitted.figures | {
            f"hyperparameters/{k}": v for k, v in fitted.hyperparameters.items()
        }
        rounded = {name: f"{value:.6g}" for name, value in fitted.hyperparameters.items()}
        tracking.log(run_id, metrics, parameters | rounded)
        data = Dataset(
            f"readings {window}", parameters["data_digest"], "local", '{"uri": "readings"}'
        )
        self.client.log_inputs(
            run_id, [DatasetInput(data, [InputTag("mlflow.data.context", "training")])]
        )
        tracking.log_files(run_id, fitted.plots)
        self._log_model(run_id, fitted)
        self._create_model()
        tags |= {"lake": tracking.lake_id, "recipe": recipe, "verdict": fitted.verdict}
        tags |= {name: parameters[name] for name in ("window_start", "window_end")}
        source = f"{run.info.artifact_uri}/model"
        return Version.of(
            self.client.create_model_version(
                self.model_name, source, run_id, tags, description=note
            )
        )

    def settle(self, version: Version) -> None:
        """Finish a version's run, promote it, and note it in the lake. Safe to repeat."""
        lake, mark = self.tracking.lake, digest(version)
        if lake.digest("priors", version.day) == mark:
            return
        run = self.client.get_run(version.run_id)
        if run.info.status != "FINISHED":
            log_night(self.tracking, version.day, run.data.metrics)
            self.client.set_terminated(version.run_id)
        if version.accepted:
            self._promote(version)
        row = {"prior_version": version.number, "kind": self.kind, "accepted": version.accepted}
        row |= {"verdict": version.verdict} | run.data.metrics
        lake.write("priors", version.day, table_of(SCHEMAS["priors"], 1, row), Stamp(mark))

    def _promote(self, version: Version) -> None:
        """The alias only moves forward in time."""
        champion = version
        if number := self.client.get_registered_model(self.model_name).aliases.get(CHAMPION):
            holder = Version.of(self.client.get_model_version(self.model_name, number))
            champion = max(holder, version, key=lambda v: (v.day, v.number))
        self.client.set_registered_model_alias(self.model_name, CHAMPION, champion.number)
        record = {"model": self.model_name, "version": champion.number, "day": champion.day}
        self.tracking.lake.write_json("champion.json", record)  # so that `status` needs no MLflow

    def _holds(self, version: Version, fitted: FittedPrior) -> bool:
        try:
            return self.files(version) == fitted.files
        except InputError:
            return False

    def _create_model(self) -> None:
        if not self.client.search_registered_models(f"name = '{self.model_name}'"):
            about = (
                "What the meters should read. One version a day; `champion` is the newest accepted."
            )
            self.client.create_registered_model(self.model_name, description=about)

    def _log_model(self, run_id: str, fitted: FittedPrior) -> None:
        work = self.tracking.lake.staging()
        (work / "prior").mkdir(parents=True)
        for name, data in fitted.files.items():
            (work / "prior" / name).write_bytes(data)
        columns = [ColSpec("double", name, required=False) for name in fitted.auxiliary]
        with warnings.catch_warnings(action="ignore"):
            mlflow.pyfunc.save_model(
                str(work / "model"),
                python_model=str(Path(__file__).with_name("prior_model.py")),
                artifacts={"prior": str(work / "prior")},
                signature=ModelSignature(Schema([ColSpec("datetime", "time"), *columns])),
                pip_requirements=[f"resest>={installed_version('resest')}"],
            )
        self.tracking.log_folder(run_id, work / "model", "model")
        shutil.rmtree(work)
