"""Read a grid file of any format."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from resest_core.errors import BadFileError, InputError, InputWarning, listing
from resest_core.grid.formats.files import SUFFIXES, grid_files, is_grid_path, text_of

_FAR_PU = 0.02  # from a stored solution; a round choice, above what reactive limits usually do


def read_grid(path: str | Path) -> Any:
    """Read a grid file as a pandapower network. Nothing in the file is evaluated or run.

    Parameters
    ----------
    path : str or Path
        pandapower's JSON (``.json``), a MATPOWER case (``.m``, ``.mat``), a PSS/E case (``.raw``,
        ``.rawx``), or a CGMES model: a ``.zip`` file, a folder, or one of its ``.xml`` files.
        PSS/E and CGMES need the extra ``exchange``.

    Returns
    -------
    pandapower.pandapowerNet
        On it, ``runpp`` gives the file's own power flow. MATPOWER's bus n has the index n − 1,
        and PSS/E's the index n. Buses and branches keep the file's ``name``, and its number or
        identifier as ``origin_id``. The column ``branch`` counts the file's branches from 1.

    Raises
    ------
    BadFileError
        If the file is missing or damaged, or would have to be run to be understood.
    InputError
        If the format needs pypowsybl, and that is not installed.

    Warns
    -----
    InputWarning
        Of Python objects that were skipped, a dispatch that has no power flow, a slack that the
        file does not name, and stored voltages that are far from the power flow.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import resest_core as rs
    >>> case = '''
    ... mpc.baseMVA = 100;
    ... mpc.bus = [1 3 0 0 0 0 1 1 0 230; 7 1 30 8 0 0 1 1 0 138];
    ... mpc.gen = [1 0 0 99 -99 1.02 100 1];
    ... mpc.branch = [1 7 0.002 0.06 0 0 0 0 0.98 0 1];
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "two.m")).write_text(case)
    ...     net = rs.read_grid(path)
    >>> net.bus.origin_id.to_dict(), net.trafo.branch.tolist()
    ({0: '1', 6: '7'}, [1])
    """
    if not isinstance(path, str | Path):
        raise InputError(f"give the path of a grid file, not {type(path).__name__}")
    if not is_grid_path(str(path)):
        raise BadFileError(
            f"{path}: grids are read from {', '.join(SUFFIXES)} files and from folders of CGMES "
            "files only (a pickle could run code); save it with pandapower.to_json"
        )
    files = grid_files(path := Path(path))
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            net, notes = _converted("" if path.is_dir() else path.suffix.lower(), files)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # the libraries fail in many ways on a malformed file
        raise BadFileError(
            f"{path}: not a readable grid ({type(error).__name__}: {str(error)[:300]}); save or "
            "export it again"
        ) from None
    for note in notes:
        warnings.warn(f"{path}: {note}", InputWarning, stacklevel=2)
    return net


def _converted(suffix: str, files: dict[str, bytes]) -> tuple[Any, list[str]]:
    # pandapower is slow to import.
    from resest_core.grid.formats import case_file, exchange, matpower, pandapower_json, powsybl
    from resest_core.grid.formats.operating_point import settle

    data = next(iter(files.values()))
    if suffix == ".json":
        return pandapower_json.to_net(text_of(data))
    if suffix in (".m", ".mat"):
        case = case_file.from_text(text_of(data)) if suffix == ".m" else case_file.from_mat(data)
        return (net := matpower.to_net(case)), settle(net)
    net = exchange.to_net(*powsybl.load(files))
    stored = net.res_bus
    notes = settle(net)
    gaps = (net.res_bus.vm_pu - stored.vm_pu).abs()
    if not notes and stored.va_degree.nunique() > 1 and gaps.max() > _FAR_PU:
        notes.append(
            f"the power flow differs from the voltages in the file, by {gaps.max():.3f} pu at bus "
            f"{gaps.idxmax()}; check whether those are out of date, were solved with reactive "
            "limits or automatic controls, or rest on equipment that is not read"
        )
    if len(assumed := net.ext_grid.bus[net.ext_grid.assumed]):
        buses = listing(f"bus {bus} ({net.bus.name[bus]})" for bus in assumed)
        notes.append(f"the file names no slack, so angles are measured from {buses}")
    return net, notes
