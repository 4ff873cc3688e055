"""Unpack a user's file into its tables: gzip, bzip2, xz, zip and workbooks, known by content."""

import bz2
import gzip
import io
import json
import lzma
import re
import subprocess
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from resest.tasks.readers import workbook
from resest.tasks.readers.spreadsheet import MAX_USER_FILE, NOT_DATA, NoHeader, TooLarge, read_file
from resest_core.errors import BadFileError, InputWarning, listing

PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet")
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError),
)
# Round choices: a zip of gzipped files has two layers, and a sheet of 1 GB takes some minutes.
_MOST_LAYERS, _MOST_MEMBERS, _WORKBOOK_SECONDS = 3, 10_000, 900

Read = TypeVar("Read")


@dataclass(frozen=True)
class Part:
    """Delimited text or Parquet."""

    source: str
    data: bytes
    from_workbook: bool = False
    error_cells: int = 0  # of a sheet, in which they are empty


def unpack(path: Path, limit: int = MAX_USER_FILE) -> list[Part]:
    """`limit` holds for the file, and for all that is unpacked from it together."""
    return list(_Unpacker(str(path), limit, limit).parts(read_file(path, limit), str(path), 0))


def stream_opener(start: bytes) -> Callable[..., Any] | None:
    """For a file that begins so, and is compressed with gzip, bzip2 or xz."""
    return next((opener for mark, opener in _STREAMS.items() if start.startswith(mark)), None)


def each_table(parts: list[Part], read: Callable[[Part], Read]) -> list[tuple[str, Read]]:
    """What `read` makes of each part. Those that hold another kind of table are passed over."""
    found, others = [], []
    for part in parts:
        try:
            found.append((part.source, read(part)))
        except NoHeader as error:
            others.append(error)
    if not found:
        raise others[0]
    for other in others:
        warnings.warn(f"{other}; not used", InputWarning, stacklevel=2)
    return found


@dataclass
class _Unpacker:
    name: str
    limit: int
    left: int

    def parts(self, data: bytes, source: str, layer: int) -> Iterator[Part]:
        opener = stream_opener(data)
        if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
            raise NoHeader(f"{source}: a tar archive; unpack it, or zip its files")
        if not (opener or data.startswith((*_ZIP, _OLD_WORKBOOK))):
            yield Part(source, data)
        elif layer >= _MOST_LAYERS:
            raise BadFileError(f"{source}: archives within archives; unpack it")
        elif opener:
            yield from self.parts(self._read(opener, io.BytesIO(data), source), source, layer + 1)
        elif data.startswith(_ZIP):
            yield from self._zip(data, source, layer)
        else:
            yield from self._sheets(data, source)

    def _read(self, opener: Callable[[Any], Any], what: Any, source: str) -> bytes:
        """In steps, since an archive can lie about its sizes."""
        chunks = []
        try:
            with opener(what) as stream:
                while self.left >= 0 and (chunk := stream.read(1 << 20)):
                    chunks.append(chunk)
                    self.left -= len(chunk)
        except DAMAGE as error:
            raise _damaged(source, error) from None
        if self.left < 0:
            raise self._too_large()
        return b"".join(chunks)

    def _zip(self, data: bytes, source: str, layer: int) -> Iterator[Part]:
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except DAMAGE as error:
            raise _damaged(source, error) from None
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        if any(member.flag_bits & 1 for member in members):
            raise BadFileError(f"{source}: it has a password; unpack it, or zip it without one")
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            # zipfile unpacks the others with no bound on a step.
            raise BadFileError(
                f"{source}: an unusual compression; unpack it, or zip it with deflate"
            )
        if len(members) > _MOST_MEMBERS:
            raise BadFileError(f"{source}: more than {_MOST_MEMBERS} files inside; split it")
        if _WORKBOOK_MEMBERS & {member.filename for member in members}:
            if sum(member.file_size for member in members) > self.left:
                raise self._too_large()
            for member in members:  # calamine does not check the checksums
                self._read(archive.open, member, source)
            yield from self._sheets(data, source)
            return
        files = {
            member: PurePosixPath(member.filename.replace("\\", "/").lower())
            for member in members
            if member.filename[-1:] not in "/"
        }
        files = {
            member: name for member, name in files.items() if not name.name.startswith(NOT_DATA)
        }
        suffixes = PLAIN_SUFFIXES + PACKED_SUFFIXES
        wanted = [m for m, name in files.items() if name.suffix in suffixes or len(files) == 1]
        if not wanted:
            raise NoHeader(f"{source}: no CSV file, Parquet file or workbook inside")
        if others := sorted(member.filename for member in files.keys() - wanted):
            message = f"{source}: {listing(others)} is not a table by its name; not used"
            warnings.warn(message, InputWarning, stacklevel=2)
        for member in wanted:
            name = f"{source}, {member.filename}"
            yield from self.parts(self._read(archive.open, member, name), name, layer + 1)

    def _sheets(self, data: bytes, source: str) -> Iterator[Part]:
        command = [sys.executable, "-P", workbook.__file__, str(self.limit)]
        try:
            done = subprocess.run(
                command, input=data, capture_output=True, timeout=_WORKBOOK_SECONDS, check=False
            )
        except subprocess.TimeoutExpired:
            raise BadFileError(f"{source}: takes too long to read; save it as CSV") from None
        if done.returncode == workbook.TOO_LARGE or re.search(
            b"memory alloc|Cell limit", done.stderr
        ):
            raise self._too_large()
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            raise BadFileError(
                f"{source}: cannot be read as a workbook ({said}); save it again, or as CSV"
            )
        if not (sheets := [json.loads(line) for line in done.stdout.splitlines()]):
            raise NoHeader(f"{source}: no visible sheet holds anything; export it again")
        if data.startswith(_OLD_WORKBOOK):
            self.left -= len(done.stdout)
        if self.left < 0:
            raise self._too_large()
        for name, text, errors in sheets:
            yield Part(f"{source}, sheet {name!r}", text.encode(), True, errors)

    def _too_large(self) -> BadFileError:
        size = f"unpacks to more than the limit of {self.limit >> 20} MB"
        return TooLarge(f"{self.name}: {size}; split it")


def _damaged(source: str, error: Exception) -> BadFileError:
    return BadFileError(f"{source}: a damaged or cut-off archive ({error}); export it again")
