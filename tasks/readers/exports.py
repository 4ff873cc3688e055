"""A folder of the user's exports into the lake's `readings`, in place of the twin."""

import warnings
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from resest.tasks.days import NEW_YORK, intervals_in
from resest.tasks.lake import frames
from resest.tasks.lake.partitions import Provenance
from resest.tasks.lake.schemas import readings_schema, table_of
from resest.tasks.outcome import Outcome
from resest.tasks.readers.packed import PACKED_SUFFIXES, PLAIN_SUFFIXES
from resest.tasks.readers.spreadsheet import NOT_DATA, NoHeader
from resest.tasks.readers.user_files import read_timed
from resest.tasks.workspace import Workspace
from resest_core.api.clock import utc_index
from resest_core.api.tables import meter_columns
from resest_core.digests import digest
from resest_core.errors import BadFileError, InputError, InputWarning
from resest_core.identification.history import seconds_of

_INDEX = "exports.json"  # each file's days, so that old files need not be opened every night


def import_days(workspace: Workspace, days: Sequence[date]) -> Outcome:
    """Files may overlap, and may split the meters; where two give a value, the later name wins."""
    folder, outcome = Path(workspace.settings.readings.folder), Outcome()
    if not folder.is_dir():
        raise BadFileError(f"{folder}: no such folder; check readings.folder")
    known, index, parts = workspace.lake.read_json(_INDEX), {}, []
    named = workspace.settings.grid.meters, workspace.settings.readings.switching
    others = {Path(name).resolve() for name in named if name}
    for path in sorted(folder.rglob("*")):
        aside = path.name.lower().startswith(NOT_DATA) or path.resolve() in others
        if aside or path.suffix.lower() not in PLAIN_SUFFIXES + PACKED_SUFFIXES:
            continue
        about = path.stat()
        name = digest(
            str(path), about.st_size, about.st_mtime_ns, workspace.settings.readings.timezone
        )
        if name in known and (known[name][1] < str(days[0]) or known[name][0] > str(days[-1])):
            index[name] = known[name]
        elif (table := _read(workspace, path, outcome)) is not None:
            local = table.index.tz_convert(NEW_YORK).date
            index[name] = [str(local[0]), str(local[-1])]
            parts.append(table[(local >= days[0]) & (local <= days[-1])])
    if parts:
        rows = pd.concat(parts)
        rows = rows.groupby(rows.index.floor("s")).last()
        for day, table in rows.groupby(rows.index.tz_convert(NEW_YORK).date):
            _store(workspace, day, table, outcome)
    workspace.lake.write_json(_INDEX, index)
    return outcome


def _read(workspace: Workspace, path: Path, outcome: Outcome) -> pd.DataFrame | None:
    names = workspace.model.meters.name.tolist()
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            table = read_timed(path, workspace.settings.readings.timezone)
            values = meter_columns(table, workspace.model, str(path))
        except InputError as error:
            # A workbook or a zip with no readings in it is something else that is kept there.
            other = isinstance(error, NoHeader) and path.suffix.lower() in PACKED_SUFFIXES
            (outcome.warnings if other else outcome.failures).append(str(error))
            return None
    outcome.warnings += [str(warning.message) for warning in caught or ()]
    return pd.DataFrame(values, table.index, names)


def _store(workspace: Workspace, day: date, table: pd.DataFrame, outcome: Outcome) -> None:
    """Stored readings outlive the files that they came from, which get rotated away."""
    times, stored = frames.readings(workspace.lake, workspace.model, [day])
    table = table.combine_first(pd.DataFrame(stored, utc_index(times), table.columns))
    seconds = seconds_of(table.index)
    if (mark := digest(seconds, table.to_numpy())) != workspace.lake.digest("readings", day):
        counts = {"skipped": intervals_in(day) - len(np.unique(seconds // 300))}
        columns = {name: column.to_numpy() for name, column in table.items()} | {"time": seconds}
        contents = table_of(readings_schema(table.columns), len(table), columns)
        workspace.lake.write("readings", day, contents, Provenance(mark, counts=counts))
        outcome.done["days of readings stored"] += 1
