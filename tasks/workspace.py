"""A lake and the settings that it is worked on with: all that a worker needs to do one day."""

import hashlib
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from resest.conf.settings import Settings
from resest.tasks.lake.partitions import MARKER, Lake
from resest.tasks.readers.spreadsheet import MAX_USER_FILE, read_file
from resest_core.digests import digest
from resest_core.errors import InputError, ModelMismatchError
from resest_core.grid.formats.files import grid_files, is_grid_path

if TYPE_CHECKING:
    from resest_core.measurement.model import MeasurementModel

Options = TypeVar("Options")


def options(kind: type[Options], section: Any) -> Options:
    """One of resest_core's option classes, from the section of the settings with its names.

    An option that has no setting keeps its default.
    """
    return kind(**{name: value for name, value in section if name in kind.__annotations__})


class Workspace:
    """It is no dataclass, since Prefect would walk through all the settings at every task."""

    def __init__(self, lake: Lake, settings: Settings) -> None:
        self.lake, self.settings = lake, settings

    @property
    def simulated(self) -> bool:
        return not self.settings.readings.folder

    @cached_property
    def grid_identity(self) -> dict[str, str]:
        """Files count by their contents, so that they may move with the lake."""
        network, meters = self.settings.grid.network, self.settings.grid.meters
        is_file = is_grid_path(network)
        return {
            "network": _describe(*grid_files(Path(network)).values()) if is_file else network,
            "meters": _describe(read_file(Path(meters), MAX_USER_FILE))
            if meters
            else "full metering",
            "readings": "the twin" if self.simulated else "exports",
        }

    def check_grid(self) -> None:
        """A lake belongs to the grid that its first readings were made for."""
        if self.simulated and self.settings.readings.switching:
            raise InputError(
                "readings.switching is for your own exports, and the twin does not follow it; set "
                "readings.folder too, or simulate a change with a scenario such as line-outage"
            )
        stored = self.lake.marker.get("grid", self.grid_identity)
        for part, asked in self.grid_identity.items():
            if stored[part] != asked and self.lake.days("readings"):
                raise ModelMismatchError(
                    f"{self.lake.root} was built for another grid ({part}: {stored[part]}, but "
                    f"the settings give {asked}); pass the --config that built it, or a new --lake"
                )

    @cached_property
    def model_key(self) -> str:
        twin = self.settings.twin
        noise = twin.noise_floor_pu, twin.noise_share, twin.voltage_noise_pu
        return digest(self.grid_identity, noise)

    @property
    def _model_file(self) -> str:
        return f"grid/{self.model_key}.npz"

    def prepare_model(self) -> None:
        """Compile the grid into the lake, once, so that workers need no pandapower."""
        self.check_grid()
        compiled = (self.lake.root / self._model_file).exists()
        # Release 0.1 kept neither the network's tables, which switching needs, nor `trusted`,
        # and it misread some grid files.
        own = self.settings.grid.meters or is_grid_path(self.settings.grid.network)
        if not compiled or (own and not self.model.grid.network):
            from resest.tasks.readers.grid_file import model_from
            from resest_core.priors.storage import arrays_to_bytes

            arrays = model_from(self.settings).to_arrays()
            self.lake.write_bytes(self.lake.root / self._model_file, arrays_to_bytes(arrays))
        marker = self.lake.marker | {"grid": self.grid_identity, "model": self._model_file}
        if marker != self.lake.marker:
            self.lake.write_json(MARKER, marker)

    @property
    def model(self) -> "MeasurementModel":
        return load_model(self.lake.root / self._model_file)


def load_model(path: Path) -> "MeasurementModel":
    return _load_model(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _load_model(path: Path, modified: int) -> "MeasurementModel":
    from resest_core.measurement.model import MeasurementModel
    from resest_core.priors.storage import arrays_from_bytes

    return MeasurementModel.from_arrays(arrays_from_bytes(path.read_bytes()))


def _describe(*contents: bytes) -> str:
    return f"file {hashlib.sha256(b''.join(contents)).hexdigest()[:12]}"
