"""Tables out to a user's files, as CSV or Parquet. A file appears whole or not at all."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv as arrow_csv

from resest.tasks.lake.partitions import replace_file
from resest_core.errors import FORMULA


def write_csv(path: Path, table: pd.DataFrame) -> None:
    replace_file(path, _Csv.header(table) + _Csv.encode(table).to_pybytes())


class _Csv:
    def __init__(self, file: IO[bytes], first: pd.DataFrame) -> None:
        self.write, self.close = file.write, file.flush
        file.write(self.header(first))

    @staticmethod
    def header(table: pd.DataFrame) -> bytes:
        return table[:0].to_csv(index=False, lineterminator="\n").encode()

    @staticmethod
    def encode(table: pd.DataFrame) -> pa.Buffer:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        columns, quoting = [], "none"
        for _, series in table.items():
            if isinstance(series.dtype, pd.DatetimeTZDtype):
                codes, times = series.factorize()
                column = pa.array([one.isoformat() for one in times.to_pydatetime()], pa.string())
                column = column.take(codes)
            elif series.dtype == object:
                codes, texts = series.factorize()
                column = pc.replace_substring_regex(pa.array(texts, pa.string()), FORMULA, r"'\0")
                if pc.any(pc.match_substring_regex(column, '[,"\r\n]')).as_py():
                    quoting = "needed"
                column = column.take(pa.array(codes, mask=codes < 0))
            elif series.dtype == bool:
                column = pa.array(["False", "True"]).take(series.to_numpy(np.int8))
            else:
                column = pa.array(series, from_pandas=True)
            columns.append(column)
        sink = pa.BufferOutputStream()
        options = arrow_csv.WriteOptions(
            include_header=False, batch_size=1 << 13, quoting_style=quoting
        )
        arrow_csv.write_csv(pa.table(columns, list(table)), sink, options)
        return sink.getvalue()


class _Parquet:
    """A piece is a row group."""

    def __init__(self, file: IO[bytes], first: pd.DataFrame) -> None:
        schema = self.encode(first[:0]).schema
        repeating = [one.name for one in schema if one.type != pa.float64()]
        self._writer = pq.ParquetWriter(file, schema, use_dictionary=repeating)
        self.close = self._writer.close

    def write(self, table: pa.Table) -> None:
        if len(table):
            self._writer.write_table(table)

    @staticmethod
    def encode(table: pd.DataFrame) -> pa.Table:
        columns = {}
        for name, series in table.items():
            kind = pa.string() if series.dtype == object else None
            if isinstance(series.dtype, pd.DatetimeTZDtype):  # many readers take no nanoseconds
                kind = pa.timestamp("us", "UTC")
            columns[name] = pa.array(series, kind, from_pandas=True)
        return pa.table(columns)


class ResultFiles:
    """A file for each table, written in pieces. All appear when the `with` block ends well."""

    def __init__(self, folder: Path, form: str) -> None:
        self.folder, self._suffix = folder, form
        self._form: Any = {"csv": _Csv, "parquet": _Parquet}[form]
        self._open: dict[Path, tuple[IO[bytes], Any]] = {}
        self._new = [one for one in (folder, *folder.parents) if not one.exists()]

    @property
    def names(self) -> list[str]:
        return [path.name for path in self._open]

    def encode(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, tuple[pd.DataFrame, Any]]:
        """A piece, ready for `write`. Any thread may call it."""
        return {name: (table, self._form.encode(table)) for name, table in tables.items()}

    def write(self, piece: Mapping[str, tuple[pd.DataFrame, Any]]) -> None:
        for name, (table, encoded) in piece.items():
            with _naming(path := self.folder / f"{name}.{self._suffix}"):
                if path not in self._open:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    file = path.with_name(f".{path.name}.partial").open("wb")
                    self._open[path] = file, self._form(file, table)
                self._open[path][1].write(encoded)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if not failure:
                self._publish()
        finally:
            for file, writer in self._open.values():
                for step in (writer.close, file.close, Path(file.name).unlink):
                    with suppress(OSError, ValueError, pa.ArrowException):
                        step()
            for folder in self._new:
                with suppress(OSError):  # it goes only if it is empty
                    folder.rmdir()

    def _publish(self) -> None:
        for path, (file, writer) in self._open.items():
            with _naming(path):
                writer.close()
                file.flush()
                os.fsync(file.fileno())
                file.close()
        for path, (file, _) in self._open.items():
            with _naming(path):
                Path(file.name).replace(path)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
