"""Read delimited text as people save it. Every CSV that the product takes comes through here."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from resest_core.api.layouts import SUMMARY, key
from resest_core.api.quality import BLANKS, STATUS_WORD
from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError

NOT_DATA = (".", "~$", "readme", "license")  # how names begin that a folder's reader passes over
MAX_USER_FILE = 1 << 30  # bytes; a round choice, since a file is read whole into memory
_DELIMITERS = ",;\t|"
_HEAD_LINES = 50  # how far down the header may stand; a round choice
_BLANKS = pa.array(BLANKS)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The decimal mark, and the forms of a number that are right under it.
_FORMS = {
    mark: rf"^[+-]?(((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    r"(e[+-]?\d+)?|inf|infinity)$"
    for mark, group in ((".", ","), (",", "."))
}


_DATED = re.compile(r"\d\d?:\d\d|\d{1,4}([-/.])\d\d?\1\d{2,4}(?:$|[ T])")


class NoHeader(BadFileError):
    """The text is not a table of the kind that was asked for."""


class TooLarge(BadFileError):
    """The file cannot be read whole."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells under a header, as text."""

    source: str
    header: list[str]
    columns: list[pa.Array]
    lines: Ints  # the line of the file that each row came from
    delimiter: str
    guessed_encoding: bool = False
    titles: Sequence[str] = ()  # the lines above the header
    from_workbook: bool = False  # whose delimiter says nothing of its decimal mark

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, row: int) -> list[str]:
        return [column[row].as_py().strip() for column in self.columns]

    def take(self, rows: Ints) -> Self:
        return replace(self, columns=[c.take(rows) for c in self.columns], lines=self.lines[rows])

    def has_digit(self, column: int) -> bool:
        cells = self.columns[column]
        return bool(
            re.search(r"\d", cells[0].as_py())
            or pc.any(pc.match_substring_regex(cells, r"\d")).as_py()
        )

    def error(self, row: int, problem: str) -> BadFileError:
        return BadFileError(f"{self.source}, line {self.lines[row]}: {problem}")

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct cells, trimmed, and which of them each row holds."""
        encoded = self.columns[column].dictionary_encode()
        cells = pc.utf8_trim_whitespace(encoded.dictionary).to_numpy(False).tolist()
        return cells, encoded.indices.to_numpy().astype(np.int64)

    def numbers(self, columns: Sequence[int], words: Counter[str] | None = None) -> Floats:
        """(rows, columns), NaN where a cell is empty. The columns share one decimal mark.

        With `words`, a status word is NaN too, and is counted there.
        """
        cells = pa.concat_arrays([self.columns[c] for c in columns] or [pa.array([], pa.string())])
        values = None
        if self.delimiter == ",":
            with suppress(pa.ArrowInvalid):
                empty = pc.equal(pc.binary_length(cells), 0)
                filled = pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells
                values = filled.cast(pa.float64())
        if values is None:
            values = self._formatted_numbers(cells, columns, words)
        return values.to_numpy(zero_copy_only=False).reshape(len(columns), len(self.lines)).T

    def _formatted_numbers(
        self, cells: pa.Array, columns: Sequence[int], words: Counter[str] | None
    ) -> pa.Array:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        text = pc.replace_substring(text, "−", "-")
        text = pc.replace_substring_regex(text, "[\u202f’]", " ")
        text = pc.if_else(pc.is_in(text, _BLANKS), None, text)
        if words is not None:
            wordy = pc.match_substring_regex(text, STATUS_WORD).fill_null(False)
            words.update(repr(cell.strip()) for cell in cells.filter(wordy).to_pylist())
            text = pc.if_else(wordy, None, text)
        wrong = {
            mark: np.flatnonzero(
                ~pc.match_substring_regex(text, form).fill_null(True).to_numpy(False)
            )
            for mark, form in _FORMS.items()
        }
        mark = min(wrong, key=lambda candidate: len(wrong[candidate]))

        def fault(cell: int, problem: str) -> BadFileError:
            column, row = divmod(cell, len(self.lines))
            name = self.header[columns[column]]
            return self.error(row, f"{cells[cell].as_py()!r} in column {name!r} {problem}")

        if len(wrong[mark]):
            raise fault(
                int(wrong[mark][0]),
                f"is not a number with the file's decimal mark ({mark!r}); fix or empty the cell",
            )
        if not any(map(len, wrong.values())):  # every cell reads both ways
            marks = "," if self.from_workbook else "[.,]"
            marked = pc.match_substring_regex(text, marks).fill_null(False).to_numpy(False)
            if marked.any() and (self.delimiter != "," or self.from_workbook):
                raise fault(
                    int(marked.argmax()),
                    "has either a decimal mark or a thousands separator, and nothing in the file "
                    "tells which; save it as a comma-separated file with decimal points",
                )
        text = pc.replace_substring_regex(text, "[, ']" if mark == "." else "[. ']", "")
        return pc.replace_substring(text, ",", ".").cast(pa.float64())


def read_file(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if (too_large := path.stat().st_size > limit) else file.read(limit)
    except OSError as error:
        raise BadFileError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if too_large:
        raise TooLarge(f"{path}: larger than the limit of {limit >> 20} MB; split it")
    return data


def read_sheet(
    data: bytes,
    source: str,
    is_header: Callable[[list[str]], bool],
    expected: str,
    may_be_empty: bool = False,
    otherwise: Sequence[Callable[[list[str]], bool]] = (),
) -> Sheet:
    """Decode `data`, and take the first line whose `key`s satisfy `is_header` as the header.

    If none does, the tests in `otherwise` are tried in turn, on the cells as they are written.
    """
    text, guessed = decode(data, source)
    lines = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    tests = (lambda cells: is_header([key(cell) for cell in cells]), *otherwise)
    if (head := find_header(lines, source, tests)) is None:
        raise NoHeader(f"{source}: no header in the first {_HEAD_LINES} lines; expected {expected}")
    above = len(head.titles) + 1
    body = text[sum(map(len, lines[:above])) + above :]
    sheet = _sheet(body, source, head.header, head.delimiter, above + 1)
    if not (len(sheet.lines) or may_be_empty):
        raise BadFileError(f"{source}: a header but no rows; fetch or export it again")
    return replace(sheet, guessed_encoding=guessed, titles=head.titles)


def find_header(
    lines: list[str], source: str, tests: Sequence[Callable[[list[str]], bool]]
) -> Sheet | None:
    """A sheet with no rows, under the first line that passes the first test that any passes."""
    for test in tests:
        for number, line in enumerate(lines[:_HEAD_LINES]):
            for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
                header = cells_of(line, delimiter)
                # A title may say `Time,12:00`.
                if test(header) and not any(map(_DATED.match, header)):
                    nothing = np.zeros(0, np.int64)
                    return Sheet(source, header, [], nothing, delimiter, titles=lines[:number])
    return None


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader(line, delimiter), [])]
    except csv.Error:  # a cell longer than the csv module takes
        return []


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def decode(data: bytes, source: str) -> tuple[str, bool]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadFileError(f"{source}: a workbook or an archive, not text; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise BadFileError(
                f"{source}: broken {encoding} at byte {error.start}; save it again as UTF-8"
            ) from None
        text, guessed = data.decode("cp1252", errors="replace"), True  # Excel's, in the West
    text = text.rstrip("\x1a\0")
    if not text or text.isspace():
        raise BadFileError(f"{source}: the file is empty; fetch or export it again")
    if text[:200].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<head", "<body")):
        raise BadFileError(f"{source}: a web page, not a CSV file; fetch or export it again")
    if "\0" in text:
        raise BadFileError(f"{source}: binary data, not text; save it as CSV")
    if "\n" not in text[:100_000] or "\r\r\n" in text[:100_000]:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u00a0", " "), guessed


def _sheet(body: str, source: str, header: list[str], delimiter: str, first: int) -> Sheet:
    columns = _regular_columns(body, len(header), delimiter)
    if columns is None:
        columns, lines = _ragged_columns(body, source, header, delimiter, first)
    else:
        lines = np.arange(first, first + len(columns[0]))
    # Empty rows, and the header again where files were joined. One column finds the suspects.
    names = pa.array(["", header[0].lower(), "\ufeff" + header[0], f'\ufeff"{header[0]}"'])
    encoded = columns[0].dictionary_encode()
    odd = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary)), pc.utf8_lower(names))
    if pc.any(odd).as_py():
        drop = odd.take(encoded.indices)
        for name, column in zip(header[1:], columns[1:], strict=True):
            cells = pc.utf8_lower(pc.utf8_trim_whitespace(column))
            drop = pc.and_(drop, pc.is_in(cells, pa.array(["", name.lower()])))
        keep = pc.invert(drop)
        columns, lines = [c.filter(keep) for c in columns], lines[keep.to_numpy(False)]
    return Sheet(source, header, columns, lines, delimiter)


def _regular_columns(body: str, width: int, delimiter: str) -> list[pa.Array] | None:
    """The quick way, for a file whose rows all have the header's width."""
    if ' "' in body[:2000]:  # Arrow would keep quotes that follow a space as text
        return None
    names = [str(column) for column in range(width)]
    data = body.encode()
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _ragged_columns(
    body: str, source: str, header: list[str], delimiter: str, first: int
) -> tuple[list[pa.Array], Ints]:
    rows, lines, reader = [], [], _reader(body, delimiter)
    width, named = len(header), max(i for i, name in enumerate(header) if name) + 1
    try:
        for row in reader:
            if not any(cell.strip() for cell in row):
                continue
            short = len(row) < named and not SUMMARY.match(row[0])
            if short or any(cell.strip() for cell in row[width:]):
                raise csv.Error(f"{len(row)} cells where the header has {named}")
            rows.append((row + [""] * width)[:width])
            lines.append(first + reader.line_num - 1)
    except csv.Error as error:
        raise BadFileError(
            f"{source}, line {first + reader.line_num - 1}: {error}; fix or remove the line, or "
            "fetch the file again if it was cut off"
        ) from None
    columns = [pa.array([row[c] for row in rows], pa.string()) for c in range(width)]
    return columns, np.array(lines, dtype=np.int64)
