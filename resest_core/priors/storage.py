"""A prior on disk: a folder of plain arrays and JSON, which holds its grid and meters too."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from resest_core.array_types import Arrays
from resest_core.errors import FORMULA, BadFileError, InputError
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.base import Prior
from resest_core.priors.covariance.stored import upgraded
from resest_core.priors.kinds import PRIORS

# 1 lacks the network's tables, the meters' `trusted` and the corrections. 1 and 2 hold dense
# covariances.
FORMAT = 3
MANIFEST = "prior.json"
FINDINGS = "findings.csv"  # for people to read; the arrays hold them too


def arrays_to_bytes(arrays: Arrays) -> bytes:
    """An .npz file whose bytes depend on the arrays alone."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            archive.writestr(
                zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, 1
            )
    return buffer.getvalue()


def arrays_from_bytes(data: bytes) -> Arrays:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def to_files(prior: Prior) -> dict[str, bytes]:
    """The folder's files. The manifest comes last, and names the arrays by their checksum."""
    data = arrays_to_bytes(prior.model.to_arrays() | prior.to_arrays())
    name = f"arrays-{hashlib.sha256(data).hexdigest()[:16]}.npz"
    manifest = {"format": FORMAT, "kind": prior.kind, "arrays": name, "auxiliary": prior.columns}
    return {
        name: data,
        FINDINGS: _findings_csv(prior),
        MANIFEST: json.dumps(manifest, indent=2).encode(),
    }


def _findings_csv(prior: Prior) -> bytes:
    table = prior.findings
    table["meter"] = table.meter.str.replace(FORMULA, r"'\g<0>", regex=True)
    return table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode()


def from_files(files: Mapping[str, bytes], source: object) -> Prior:
    damaged = BadFileError(f"{source}: the saved prior is damaged or incomplete; fit it again")
    if MANIFEST not in files:
        raise BadFileError(f"{source}: no {MANIFEST} here; give the folder that `resest fit` wrote")
    try:
        manifest = json.loads(files[MANIFEST])
        if manifest["format"] > FORMAT:
            raise BadFileError(
                f"{source}: the prior has format {manifest['format']}, and this resest reads up "
                f"to {FORMAT}; upgrade resest"
            )
        data = files[manifest["arrays"]]
        if hashlib.sha256(data).hexdigest()[:16] not in manifest["arrays"]:
            raise damaged
        arrays = arrays_from_bytes(data)
        model = MeasurementModel.from_arrays(arrays)
        arrays = upgraded(model, arrays) if manifest["format"] < 3 else arrays
        return PRIORS[manifest["kind"]].from_arrays(model, arrays)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise damaged from None


def read_files(folder: Path) -> dict[str, bytes]:
    paths = [*folder.glob("arrays-*.npz"), *folder.glob(MANIFEST)]
    try:
        return {path.name: path.read_bytes() for path in paths}
    except OSError as error:
        raise BadFileError(
            f"{error.filename}: cannot be read ({error.strerror}); check its permissions"
        ) from None


def save_prior(prior: Prior, folder: str | Path) -> None:
    """Write a prior, with its grid, its meters and findings.csv, into a folder.

    Parameters
    ----------
    prior : Prior
        From `fit_prior` or `load_prior`.
    folder : str or Path
        Made if need be. A prior that is there stays loadable until this one is whole.

    Raises
    ------
    OSError
        If the folder cannot be written.

    Examples
    --------
    With `prior` from the example of `fit_prior`:

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.save_prior(prior, folder)
    ...     sorted(path.suffix for path in pathlib.Path(folder).iterdir())
    ['.csv', '.json', '.npz']
    """
    folder, files = Path(folder), to_files(prior)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        partial = folder / f".{name}.partial"
        partial.write_bytes(data)
        partial.replace(folder / name)
    for old in folder.glob("arrays-*.npz"):
        if old.name not in files:
            old.unlink()


def load_prior(folder: str | Path) -> Prior:
    """Read a saved prior. No code in its files is run.

    Parameters
    ----------
    folder : str or Path
        A folder that `save_prior` or `resest fit` wrote, in this release or an earlier one.

    Returns
    -------
    Prior
        The prior, with its grid and meters.

    Raises
    ------
    BadFileError
        If the folder holds no prior, a damaged one, or one from a later release.

    Examples
    --------
    With `prior` from the example of `fit_prior`:

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.save_prior(prior, folder)
    ...     rs.load_prior(folder).kind
    'calibrated'
    """
    return from_files(read_files(Path(folder)), folder)
