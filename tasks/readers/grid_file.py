"""Load a grid and its meters, by the names that the settings or a command give."""

from pathlib import Path

from resest.conf.settings import Settings
from resest.tasks.readers.user_files import read_meters
from resest.tasks.workspace import options
from resest_core.errors import BadFileError, InputError
from resest_core.grid.formats.files import is_grid_path
from resest_core.grid.formats.reading import read_grid
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.grid.grid import Grid
from resest_core.measurement.model import MeasurementModel
from resest_core.simulation.twin import TwinOptions, default_model


def model_from(settings: Settings) -> MeasurementModel:
    grid = load_grid(settings.grid.network)
    if settings.grid.meters:
        return MeasurementModel(grid, read_meters(Path(settings.grid.meters), grid))
    return default_model(grid, options(TwinOptions, settings.twin))


def load_grid(name: str) -> Grid:
    """One of pandapower's networks by its name, or whatever `read_grid` reads."""
    path = Path(name)
    if not (is_grid_path(name) or (path.suffix and path.exists())):
        return compile_grid(named_network(name))
    net = read_grid(path)
    try:
        return compile_grid(net)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # a damaged table can fail in any way
        raise BadFileError(
            f"{path}: not a usable grid ({type(error).__name__}: {error}); save or export it again"
        ) from None
