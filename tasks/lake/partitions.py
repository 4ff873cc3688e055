"""The Parquet lake: one file for each table and day, replaced atomically."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import BaseFileLock, FileLock, Timeout

from resest.tasks.lake.access import create_secret
from resest.tasks.lake.schemas import SCHEMAS
from resest_core.errors import BadFileError, InputError

FORMAT = 1
MARKER = "lake.json"
_FOOTER_KEY = b"resest"


def read_algorithms(record: dict[str, Any]) -> dict[str, int]:
    """The algorithm versions in a stored record. An absent one is at version 1."""
    return {name: int(version) for name, version in record.get("algorithms", {}).items()}


@dataclass(frozen=True)
class Provenance:
    """What a partition holds and was made from. It travels in the file's own footer, so the
    two cannot disagree, wherever a run is killed."""

    digest: str = ""  # of the contents
    made_from: dict[str, Any] = field(default_factory=dict)
    complete: bool = True
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def algorithms(self) -> dict[str, int]:
        return read_algorithms(self.made_from)

    def to_json(self) -> str:
        """Anything more goes inside `made_from`, since release 0.1 refuses another key."""
        return json.dumps(
            {
                "digest": self.digest,
                "made_from": self.made_from,
                "complete": self.complete,
                "counts": self.counts,
            }
        )

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        stored = json.loads(text)
        return cls(stored["digest"], stored["made_from"], stored["complete"], stored["counts"])


@dataclass(frozen=True)
class Lake:
    root: Path

    @classmethod
    def open(cls, root: Path, create: bool = False, synthetic: bool = False) -> Self:
        """`synthetic` marks a lake that is created here as the demo's."""
        lake = cls(root)
        if create and not (root / MARKER).exists():
            try:
                with lake.locked():
                    if not (root / MARKER).exists():
                        create_secret(root)  # first, so that a kill leaves no open lake
                        marker = {"format": FORMAT, "id": uuid.uuid4().hex, "synthetic": synthetic}
                        lake.write_json(MARKER, marker)
            except OSError as error:
                raise InputError(
                    f"{root}: cannot make a lake here ({error.strerror}); give --lake a folder "
                    "that you can write to"
                ) from None
        if not (root / MARKER).exists():
            demo = f", or add --lake {root / 'demo'}" if (root / "demo" / MARKER).exists() else ""
            raise InputError(f"{root}: no lake; run `resest ingest` or `resest backfill`{demo}")
        found = lake.marker.get("format")
        if not isinstance(found, int):
            raise BadFileError(f"{root / MARKER}: damaged; restore it from a copy of the lake")
        if found > FORMAT:
            raise InputError(
                f"{root}: the lake has format {found}, and this resest reads up to {FORMAT}; "
                "upgrade resest, or use another --lake"
            )
        return lake

    @property
    def marker(self) -> dict[str, Any]:
        return self.read_json(MARKER)

    @property
    def synthetic(self) -> bool:
        return bool(self.marker.get("synthetic"))

    def lock(self) -> BaseFileLock:
        return FileLock(self.root / ".lock", is_singleton=True, thread_local=False)

    @contextmanager
    def locked(self, on_wait: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Be the lake's only writer. The lock is re-entrant, and dies with its process."""
        self.root.mkdir(parents=True, exist_ok=True)
        lock = self.lock()
        try:
            lock.acquire(timeout=0)
        except Timeout:
            on_wait()
            lock.acquire()
        try:
            if lock.lock_counter == 1:
                shutil.rmtree(self.root / ".staging", ignore_errors=True)
            yield
        finally:
            lock.release()

    def path(self, table: str, day: date) -> Path:
        return self.root / table / f"day={day}" / "part.parquet"

    def days(self, table: str) -> list[date]:
        parts = (self.root / table).glob("day=????-??-??/part.parquet")
        return sorted(date.fromisoformat(part.parent.name[4:]) for part in parts)

    def provenance(self, table: str, day: date) -> Provenance | None:
        """None for a partition that is absent or unreadable: either way it is made again."""
        try:
            with self.path(table, day).open("rb") as file:
                return Provenance.from_json(pq.ParquetFile(file).metadata.metadata[_FOOTER_KEY])
        except (OSError, KeyError, TypeError, ValueError):
            return None

    def digest(self, table: str, day: date) -> str:
        provenance = self.provenance(table, day)
        return provenance.digest if provenance else ""

    def read(
        self, table: str, day: date, columns: list[str] | None = None, **equal: str
    ) -> pa.Table | None:
        """The day's rows, or those with the given value in each named column.

        A column that the table gained after the day was written is null.
        """
        path, schema = self.path(table, day), SCHEMAS.get(table, pa.schema([]))
        try:
            with pq.ParquetFile(path) as file:
                stored = dict.fromkeys(file.schema_arrow.names)  # readings have one a meter
                columns = columns or list(dict.fromkeys([*schema.names, *stored]))
                held = [name for name in columns if name in stored]
                if equal:
                    wanted = [(name, "=", value) for name, value in equal.items()]
                    rows = pq.read_table(path, columns=held, filters=wanted, partitioning=None)
                else:
                    rows = file.read(held, use_threads=False)
        except FileNotFoundError:
            return None
        except (OSError, pa.ArrowInvalid):
            raise BadFileError(f"{path}: damaged; delete it and run `resest backfill`") from None
        for gained in [schema.field(name) for name in columns if name not in stored]:
            rows = rows.append_column(gained, pa.nulls(len(rows), gained.type))
        return rows.select(columns).replace_schema_metadata()

    def write(
        self, table: str, day: date, contents: pa.Table | Iterator[pa.Table], provenance: Provenance
    ) -> None:
        """Contents that come in parts are compressed one at a time, which bounds the memory."""
        parts = iter([contents]) if isinstance(contents, pa.Table) else contents
        first, sink = next(parts), pa.BufferOutputStream()
        schema = first.schema.with_metadata({_FOOTER_KEY: provenance.to_json()})
        repetitive = [column.name for column in schema if not pa.types.is_floating(column.type)]
        with pq.ParquetWriter(
            sink, schema, compression="zstd", use_dictionary=repetitive
        ) as writer:
            for part in chain([first], parts):
                writer.write_table(part)
        self.write_bytes(self.path(table, day), sink.getvalue())

    def staging(self) -> Path:
        """A fresh name on the lake's file system, where no reader of a table looks."""
        (self.root / ".staging").mkdir(exist_ok=True)
        return self.root / ".staging" / uuid.uuid4().hex

    def write_bytes(self, path: Path, data: bytes) -> None:
        replace_file(path, data, self.staging())

    def write_json(self, name: str, value: Any) -> None:
        self.write_bytes(self.root / name, json.dumps(value, indent=2, default=str).encode())

    def read_json(self, name: str) -> dict[str, Any]:
        try:
            value = json.loads((self.root / name).read_bytes())
        except (OSError, ValueError):
            return {}
        return value if isinstance(value, dict) else {}


def replace_file(path: Path, data: bytes, partial: Path | None = None) -> None:
    """Give `path` all of `data` or leave it as it was."""
    partial = partial or path.with_name(f".{path.name}.partial")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None
