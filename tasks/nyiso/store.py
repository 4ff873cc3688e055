"""Put the days of one fetched file, CSV or zip, into the lake."""

import hashlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date
from pathlib import PurePosixPath

from resest.conf.settings import Source
from resest.tasks.lake.partitions import Lake, Provenance
from resest.tasks.nyiso.checks import CheckedDay, checked_days
from resest.tasks.nyiso.datasets import Dataset, named
from resest.tasks.nyiso.parse import parse
from resest.tasks.outcome import Outcome
from resest_core.errors import BadFileError, InputError

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_MOST_MEMBERS = 5000  # a round choice; four years of all three daily files fit
_LEAST_KEPT_SHARE = 0.9  # of a stored day's timestamps, in its correction; a round choice


class IngestionBatch:
    """One ingest: which days it wants (None for all), which it has found, and its outcome.

    It is no dataclass, since Prefect would walk through all its days at every task.
    """

    def __init__(
        self,
        lake: Lake,
        limits: Source,
        wanted: set[date] | None,
        force: bool = False,
        outcome: Outcome | None = None,
    ) -> None:
        self.lake, self.limits, self.wanted, self.force = lake, limits, wanted, force
        self.outcome = outcome or Outcome()
        self.found: dict[tuple[Dataset, date], Provenance] = {}
        self.datasets: set[Dataset] = set()  # those that its files turned out to hold

    def take(self, data: bytes, source: str, only: set[date] | None = None) -> list[str]:
        """Store the wanted days, keep the file under raw/, and return what could not be read."""
        faults, used = [], None
        wanted = self.wanted if only is None else only
        for name, text in self._texts(data, source, wanted):
            try:
                if isinstance(text, InputError):
                    raise text
                records = parse(text, name)
            except InputError as error:
                faults.append(str(error))
                continue
            self.datasets.add(records.dataset)
            days = list(checked_days(records, wanted))
            if days:
                self.outcome.warnings += records.warnings
                used = used or self._keep_raw(data, source, records.dataset)
            elif wanted is None:
                faults.append(f"{name}: no usable 5-minute rows; give NYISO's real-time files")
            for day in days:
                self._store(day, name)
        return faults

    def _texts(
        self, data: bytes, source: str, wanted: set[date] | None
    ) -> Iterator[tuple[str, bytes | InputError]]:
        if not data.startswith(b"PK"):
            yield source, data
            return
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = self._members(archive, source)
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            fault = f"{source}: a damaged or cut-off zip; fetch it again"
            yield source, error if isinstance(error, InputError) else BadFileError(fault)
            return
        for member in members:
            # The member's name only labels messages and lets unwanted days go unread.
            guess = named(PurePosixPath(member.filename).name)
            if wanted is not None and guess and guess[1] not in wanted and len(members) > 1:
                self.datasets.add(guess[0])
                continue
            name = f"{source} ({member.filename})"
            try:
                with archive.open(member) as file:
                    text = file.read(member.file_size)
            except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError) as error:
                yield (
                    name,
                    BadFileError(f"{name}: cannot be unpacked ({error}); fetch the zip again"),
                )
            else:
                yield name, text

    def _members(self, archive: zipfile.ZipFile, source: str) -> list[zipfile.ZipInfo]:
        everything, limit = archive.infolist(), self.limits.max_unpacked_mb
        if len(everything) > _MOST_MEMBERS or sum(m.file_size for m in everything) > limit << 20:
            raise BadFileError(
                f"{source}: unpacks to more than the limit of {limit} MB or {_MOST_MEMBERS} "
                "files; split it, or raise source.max_unpacked_mb"
            )
        if any(
            m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in everything
        ):
            # Python unpacks the other methods without a bound on the size.
            raise BadFileError(
                f"{source}: an unusual compression; unpack it, or zip it with deflate"
            )
        members = [
            member
            for member in everything
            if member.filename.lower().endswith(TEXT_SUFFIXES)
            and not PurePosixPath(member.filename).name.startswith(".")
        ]
        if not members:
            raise BadFileError(
                f"{source}: no CSV files inside; give NYISO's CSV files or their zip"
            )
        return members

    def _store(self, checked: CheckedDay, source: str) -> None:
        table, day, new = checked.dataset.table, checked.day, checked.provenance
        earlier = self.found.get((checked.dataset, day))
        old = earlier or self.lake.provenance(table, day)
        same = old is not None and old.digest == new.digest
        if old is not None and not same:
            less = _holds_less(new, old)
            if less or (earlier is not None and not _holds_less(old, new)):
                why = "it holds less than" if less else "another file gave"
                self.outcome.warnings.append(
                    f"{source}: {table} of {day} was not used, since {why} the stored day"
                )
                self.found[checked.dataset, day] = old
                return
        self.found[checked.dataset, day] = new
        if same and not (self.force and earlier is None):
            self.outcome.done["source days current"] += earlier is None
            return
        self.lake.write(table, day, checked.table, new)
        self.outcome.warnings += checked.warnings
        self.outcome.done[f"days of {table.replace('_', ' ')} stored"] += earlier is None

    def _keep_raw(self, data: bytes, source: str, dataset: Dataset) -> bool:
        checksum = hashlib.sha256(data).hexdigest()
        plain = re.sub(r"[^\w.-]", "_", re.split(r"[/\\]", source)[-1], flags=re.ASCII)[-100:]
        path = self.lake.root / "raw" / dataset.folder / f"{checksum[:12]}-{plain}"
        sums = path.with_name(f"{path.name}.sha256")
        if not sums.exists():
            self.lake.write_bytes(path, data)
            self.lake.write_bytes(sums, f"{checksum}  {path.name}\n".encode())
        return True


def _holds_less(new: Provenance, old: Provenance) -> bool:
    """A cut-off download, or a fragment. A correction keeps about as many timestamps as it had."""
    if new.made_from["stamps"] < _LEAST_KEPT_SHARE * old.made_from["stamps"]:
        return True
    return not new.complete and (old.complete or new.made_from["last"] < old.made_from["last"])
