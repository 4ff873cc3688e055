"""Read the ways in which people and spreadsheets write a time."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from resest.tasks.readers.spreadsheet import Sheet
from resest_core.array_types import Floats, Ints

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = (
    r"(?i)^(?P<a>\d{1,4})(?P<mark>[-/. ])(?P<b>\d{1,2}|[a-z]{3,9})[-/. ](?P<c>\d{1,4})"
    r"(?:(?:t|,?\s+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>am|pm)?\s*(?P<offset>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?$"
)
_MONTH_FIRST = r"^([A-Za-z]{3,9})\.? (\d{1,2}),? (\d{4})"  # Feb 1, 2018
_NYISO_TIME = re.compile(r"\d\d/\d\d/20\d\d \d\d:\d\d(:\d\d)?", re.ASCII)
_EXAMPLE = "write times as 2018-02-01 13:05:00"


@dataclass(frozen=True, eq=False)
class ParsedTimes:
    """For each row: the clock's reading as seconds since 1970, and its offset from UTC or NaN."""

    wall: Floats
    offset: Floats


def parse_times(sheet: Sheet, column: int, american: bool = False) -> ParsedTimes:
    return parse_texts(sheet, *sheet.distinct(column), american=american)


def parse_texts(
    sheet: Sheet, cells: list[str], which: Ints, note: str = "", american: bool = False
) -> ParsedTimes:
    """Parse the distinct times of a sheet, of which each row holds the one that `which` says.

    01/02/2018 is read as the file's other dates demand, or a `note` such as dd/mm/yyyy. If both
    orders remain, it is January where the source is `american`, and an error otherwise. Dots put
    the day first.
    """
    if american and all(map(_NYISO_TIME.fullmatch, cells)):  # the quick way
        with suppress(ValueError):  # the long way names the fault
            clean = np.array([f"{c[6:10]}-{c[:2]}-{c[3:5]}{c[10:]}" for c in cells], "M8[s]")
            return ParsedTimes(clean.astype(float)[which], np.full(len(which), np.nan))

    def fault(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            row = int(bad[which].argmax())
            raise sheet.error(row, f"the time {cells[which[row]]!r} {problem}")

    spelt = pa.array(cells, pa.string())
    if not pc.all(pc.ascii_is_decimal(pc.utf8_slice_codeunits(spelt, 0, 1))).as_py():
        spelt = pc.replace_substring_regex(spelt, _MONTH_FIRST, r"\2 \1 \3")
    parts = pc.extract_regex(spelt, _TIME)
    fault(parts.is_null().to_numpy(False), f"cannot be read; {_EXAMPLE}")

    def text(name: str) -> pa.Array:
        return pc.utf8_lower(parts.field(name))

    def number(cells: pa.Array) -> Floats:
        cells = pc.replace_substring(cells, ",", ".")
        return pc.ascii_lpad(cells, 1, "0").cast(pa.float64()).to_numpy()

    middle = text("b").dictionary_encode()
    names = middle.dictionary.to_pylist()
    months = [int(n) if n.isdigit() else (*_MONTHS, n[:3]).index(n[:3]) + 1 for n in names]
    a, c = number(parts.field("a")).astype(int), number(parts.field("c")).astype(int)
    b = np.array(months)[middle.indices.to_numpy()]
    iso = a > 31
    dashed = pc.equal(parts.field("mark"), "-").to_numpy(False) & all(map(str.isdigit, names))
    fault(dashed & (a < 100) & (c < 100), f"may have the year first or last; {_EXAMPLE}")
    day_first = not all(map(str.isdigit, names)) or bool((a[~iso] > 12).any())
    if not day_first and not (b[~iso] > 12).any():
        stated = re.search(r"(?i)\b(?:(dd?)\Wmm?|mm?\Wdd?)\Wyy", note)
        day_first = bool(stated[1]) if stated else "." in parts.field("mark").unique().to_pylist()
        if not (day_first or stated or american):
            fault(~iso & (a != b), f"may have the day or the month first; {_EXAMPLE}")
    # A two-digit year turns at 70, as Unix time begins in 1970.
    year = np.where(iso, a, np.where(c < 100, c + np.where(c < 70, 2000, 1900), c))
    month = np.where(iso | day_first, b, a)
    day = np.where(iso, c, a if day_first else b)

    hour, minute, second = (number(parts.field(name)) for name in ("hour", "minute", "second"))
    half = pc.index_in(text("half"), pa.array(["am", "pm", ""])).to_numpy()
    wrong = (hour > np.where(half < 2, 12, 24)) | (minute > 59) | (second >= 60)
    hour = np.where(half < 2, hour % 12 + 12 * half, hour)
    first, following = (_first_day(year, month + ahead) for ahead in (0, 1))
    wrong |= (month < 1) | (month > 12) | (day < 1) | (day > following - first)
    fault(wrong | (year < 1900) | (year > 2200), f"is not on the calendar; {_EXAMPLE}")
    wall = (first + day - 1) * 86400.0 + hour * 3600 + minute * 60 + second
    zones = text("offset").dictionary_encode()
    offsets = np.array([_offset(zone) for zone in zones.dictionary.to_pylist()])
    return ParsedTimes(wall[which], offsets[zones.indices.to_numpy()][which])


def _first_day(year: Ints, month: Ints) -> Ints:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64)


def _offset(text: str) -> float:
    if not text or text.isalpha():
        return 0.0 if text else np.nan
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if text[0] == "-" else 1)
