"""A prior as an MLflow model, which needs no package named resest.

The name is not ours on the public index, so the model carries resest_core's source. It is one
zip among the artifacts: MLflow's `code_paths` would put a hundred files in every version, and an
old copy ahead of the installed one on `sys.path`.
"""

import warnings
import zipfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import mlflow
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

import resest_core

PRIOR_FOLDER = "artifacts/prior"  # inside the model
# What `predict` imports.
_REQUIREMENTS = ("networkx", "numba", "numpy", "pandas", "qdldl", "scikit-learn", "scipy")


def save_model(work: Path, files: Mapping[str, bytes], auxiliary: Sequence[str]) -> Path:
    """Write the model under the new folder `work`, and return its path."""
    (work / "prior").mkdir(parents=True)
    for name, data in files.items():
        (work / "prior" / name).write_bytes(data)
    core = Path(resest_core.__file__).parent
    with zipfile.ZipFile(work / "resest_core.zip", "w") as archive:
        for path in sorted(core.rglob("*.py")):
            member = zipfile.ZipInfo(path.relative_to(core.parent).as_posix())
            archive.writestr(member, path.read_bytes(), zipfile.ZIP_DEFLATED)
    columns = [ColSpec("double", name, required=False) for name in auxiliary]
    with warnings.catch_warnings(action="ignore"):
        mlflow.pyfunc.save_model(
            str(work / "model"),
            python_model=str(Path(__file__).with_name("prior_model.py")),
            artifacts={"prior": str(work / "prior"), "source": str(work / "resest_core.zip")},
            signature=ModelSignature(Schema([ColSpec("datetime", "time"), *columns])),
            pip_requirements=[f"{name}=={version(name)}" for name in _REQUIREMENTS],
        )
    return work / "model"
