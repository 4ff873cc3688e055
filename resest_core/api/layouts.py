"""Find the times, units and readings among a table's cells, from a file or a DataFrame."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol, Self

import numpy as np
import pandas as pd

from resest_core.api import clock, quality, units
from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError, InputWarning, listing

# Names of columns, as their `key`. Of several, the one that comes first here is taken.
TIME_NAMES = ("time", "timestamp", "datetime")
_TIMES = (
    *(*TIME_NAMES, "sourcetimestamp", "sourcetime", "timestring", "dateandtime", "tstamp", "ts"),
    *("eventtime", "sampletime", "timeofday", "epoch", "unix", "unixtimestamp", "utc", "local"),
    *("zeitstempel", "uhrzeit", "zeit", "date", "datum", "day"),
)
DATES = _TIMES[-3:]
_TAGS = ("tag", "tagname", "tagpath", "pitag", "point", "pointname", "meter", "varname", "nodeid")
_LOOSE_TAGS = (
    *("metername", "meterid", "tagid", "pointid", "name", "path", "item", "itemid", "itemname"),
    *("variable", "signal", "channel", "sensor", "measurement", "attribute", "id"),
)
_VALUES = ("value", "val", "reading", "tagvalue", "tagval", "varvalue", "floatvalue", "wert")
UNIT_NAMES = ("unit", "units", "engunit", "engunits", "engineeringunits", "uom", "unitofmeasure")
UNNAMED = re.compile(r"|Unnamed: \d+")  # the second is pandas' name for a column that had none
SUMMARY = re.compile(
    r"(?i).{1,99} total$|(grand |sub ?|daily )?(total|sum|summe|gesamt|average|avg|mean|median"
    r"|min(imum)?|max(imum)?|count|std ?dev)s?\b|end of \w|\(\d+ rows?\b"
)
_TIME_NOTE = re.compile(
    r"(?:(utc|gmt|local|epoch|unix)(?=time|date))?(.*?)(utc|gmt|local|ms|s(?:ec(?:onds)?)?)?"
)


class Cells(Protocol):
    """The rows under a header."""

    @property
    def source(self) -> str: ...
    @property
    def header(self) -> list[str]: ...
    def __len__(self) -> int: ...
    def row(self, row: int) -> list[str]: ...
    def take(self, rows: Ints) -> Self: ...
    def error(self, row: int, problem: str) -> BadFileError: ...
    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct cells as text, and which of them each row holds."""

    def has_digit(self, column: int) -> bool: ...
    def numbers(self, columns: Sequence[int], words: Counter[str] | None = None) -> Floats:
        """(rows, columns). Status words are NaN, and are counted in `words`."""

    def wall_times(self, texts: list[str], which: Ints, note: str) -> tuple[Floats, Floats]:
        """Each row's clock reading in seconds since 1970, and its offset from UTC or NaN."""


@lru_cache(maxsize=1 << 17)  # room for the meters of a large grid
def key(name: str) -> str:
    """A name without its case, spaces and punctuation: `Hud Vl` and `HUD_VL` are the same."""
    return re.sub(r"[\W_]+", "", name.lower())


def time_name(name: str) -> tuple[str, str] | None:
    """For a column of times, its plain name and what it says of them: `Time (UTC)`, `time_ms`."""
    stem, note = units.bracketed(name)
    if (plain := key(stem)) in _TIMES:
        return plain, note or plain * (plain == "utc")
    found = _TIME_NOTE.fullmatch(plain[:40])
    if found and found[2] in _TIMES and found[2] != "day":
        return found[2], note or found[1] or found[3] or ""
    return None


def may_be_long(header: Sequence[str]) -> bool:
    return _place(header, _TAGS + _LOOSE_TAGS) is not None and _place(header, _VALUES) is not None


def lone_time(header: Sequence[str]) -> int | None:
    """The column of times, if the header is plain: every other column has a meter's name."""
    times = [place for place, name in enumerate(header) if time_name(name)]
    times = times or [0] * bool(header and UNNAMED.fullmatch(header[0]))
    names = {name for place, name in enumerate(header) if name and place not in times}
    if len(times) != 1 or len(names) != len(header) - 1 or key(header[times[0]]) in DATES:
        return None
    return times[0] if _place(header, _TAGS) is None and _place(header, _VALUES) is None else None


def times_of(cells: Cells, timezone: str | None) -> pd.DatetimeIndex:
    """Of cells that are all times, under the name that `lone_time` found."""
    note = (time_name(cells.header[0]) or "  ")[1].strip()
    return clock.utc_index(seconds_of(cells, [0], timezone, note))


def read(cells: Cells, timezone: str | None, above: Sequence[str] = ()) -> pd.DataFrame:
    """A numeric column for each meter or quantity, under the times in UTC as they came.

    `above` is a row of units that stood above the header. Stated units are left in `attrs`.
    """
    when = _time_columns(cells)
    cells, stated = _without_other_rows(cells, when, list(above))
    note = " ".join(
        dict.fromkeys(
            part
            for column in when
            for part in ((time_name(cells.header[column]) or "  ")[1].strip(), stated[column])
            if part
        )
    )
    silenced = Counter[str]()
    if (tag := _tag_column(cells)) is None:
        table = _wide(cells, when, stated, seconds_of(cells, when, timezone, note), silenced)
    else:
        seconds = seconds_of(cells, when, timezone, note, cells.distinct(tag)[1])
        table = _long(cells, when, tag, stated, seconds, silenced)
    if astray := [word for word in silenced if len(word) > 3 and units.is_known(word[1:-1])]:
        fix = "put units in a row under the header, with no time"
        raise BadFileError(f"{cells.source}: the unit {astray[0]} stands among the readings; {fix}")
    quality.warn_of_silenced(silenced, cells.source)
    return table


def seconds_of(
    cells: Cells, when: list[int], timezone: str | None, note: str = "", series: Ints | None = None
) -> Floats:
    """UTC, from a column of times, or one of dates and one of times of day."""
    texts, which = cells.distinct(when[-1])
    if len(when) > 1:
        dates, days = cells.distinct(when[0])
        pairs, which = np.unique(days * len(texts) + which, return_inverse=True)
        texts = [
            clock.joined(dates[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs
        ]
    if texts[0][:8].isdigit():
        texts = [clock.spelt_out(text) for text in texts]
    try:
        counted = clock.from_numbers(texts, cells.source)
    except clock.UnreadableTime as fault:
        row = int((which == fault.place).argmax())
        raise cells.error(row, f"the time {texts[fault.place]!r} {fault}") from None
    wall, offset = [c[which] for c in counted] if counted else cells.wall_times(texts, which, note)
    seconds, bare = wall - offset, np.isnan(offset)
    if bare.any():
        zone = clock.stated_zone(note, timezone, cells.source)
        if not (bare.all() or zone):
            problem = "no offset, where other times have one; set --timezone"
            raise cells.error(int(bare.argmax()), problem)
        groups = None if series is None else series[bare]
        seconds[bare] = clock.wall_to_utc(wall[bare], cells.source, zone, groups)
    return seconds


def _place(header: Sequence[str], names: Sequence[str]) -> int | None:
    stems = (
        units.split(name)[0] if names is _VALUES and key(name).startswith(_VALUES) else name
        for name in header
    )
    keys = [key(stem) for stem in stems]
    return next((keys.index(name) for name in names if name in keys), None)


def _time_columns(cells: Cells) -> list[int]:
    """The column of times, or that of dates and that of times of day."""
    named = {i: found for i, name in enumerate(cells.header) if (found := time_name(name))}
    if not named:
        if cells.header and (UNNAMED.fullmatch(cells.header[0]) or cells.header[0] == "index"):
            return [0]
        raise BadFileError(f"{cells.source}: no `time` column; add one, or index the table by time")

    def rank(column: int) -> tuple[bool, bool, bool, int]:
        plain, note = named[column]
        usual = key(cells.header[column]) in TIME_NAMES
        return not usual, plain in DATES, note == "ms", _TIMES.index(plain)

    time = min(named, key=rank)
    dates = [i for i in named if named[i][0] in DATES and i != time]
    of_day = dates and any(map(clock.is_time_of_day, cells.distinct(time)[0][:50]))
    return [dates[0], time] if of_day else [time]


def _without_other_rows(cells: Cells, when: list[int], above: list[str]) -> tuple[Cells, list[str]]:
    """The rows of readings, and each column's unit. Other rows are those that have no time."""
    texts, which = cells.distinct(when[0])
    odd = np.array([not text[:1].isdigit() and _is_label(text) for text in texts], dtype=bool)
    rows, data = np.flatnonzero(odd[which]), np.flatnonzero(~odd[which])
    if not len(data):
        raise cells.error(0, f"the time {texts[which[0]]!r} cannot be read, nor any other")
    heads: dict[tuple[str, ...], int] = {tuple(above): 0} if above else {}
    summaries = []
    for row in rows.tolist():
        line, time = cells.row(row), texts[which[row]]
        labels = [cell for cell in ([time] if time else line) if SUMMARY.match(cell)]
        if row < data[0] and not any(re.fullmatch(r"[-+]?\d[-+\d., eE]*", c) for c in line):
            heads.setdefault(tuple(line), row)
        elif labels:
            summaries.append(labels[0])
        elif any(line) and tuple(line) not in heads:  # joined files repeat their units
            said = f"the time {time!r} cannot be read" if time else "it has no time"
            raise cells.error(row, f"{said}; fix or remove the row, or write Total there")
    if summaries:
        message = f"{cells.source}: row {listing(map(repr, summaries))} is a summary; not used"
        warnings.warn(message, InputWarning, stacklevel=2)
    return cells.take(data) if len(rows) else cells, _units_among(heads, cells, when[0])


def _is_label(text: str) -> bool:
    """Of a cell where a time should be. The patterns are those of labels that have digits."""
    note = r"(?i)^\W?(utc|gmt|etc/)|iso.?8601|since (1970|1899-12-30)"
    return not re.search(r"\d", text) or bool(re.search(note, text) or SUMMARY.match(text))


def _units_among(heads: dict[tuple[str, ...], int], cells: Cells, time: int) -> list[str]:
    """Rows of text under the header. Unless it is called otherwise, a lone one states units."""
    filled = [line for line in heads if any(map(units.cleaned, line))]
    stating = [r for r in filled if key(r[time]) in UNIT_NAMES or any(map(units.is_known, r))]
    stating = stating or [r for r in filled if not re.match("desc|comment", key(r[time]))][-1:]
    if len(stating) > 1:
        raise cells.error(heads[stating[1]], "a second row of units; keep one")
    if others := [next(filter(None, line)) for line in filled if line not in stating]:
        message = f"{cells.source}: row {listing(map(repr, others))} holds only text; not used"
        warnings.warn(message, InputWarning, stacklevel=2)
    return [units.cleaned(cell) for cell in stating[0]] if stating else [""] * len(cells.header)


def _tag_column(cells: Cells) -> int | None:
    """None for a table with a column for each meter, where `name` may be a meter or a remark."""
    tag = _place(cells.header, _TAGS + _LOOSE_TAGS)
    if tag is None or not may_be_long(cells.header):
        return None
    tags = cells.distinct(tag)[0]
    if all(re.fullmatch(r"[-+\d.,e]*", text) for text in tags):
        repeats = len(cells.distinct(_time_columns(cells)[-1])[0]) < len(cells)
        return tag if all(map(str.isdigit, tags)) and repeats and len(tags) > 1 else None
    several = len(tags) > 1 and all(tags)
    return tag if key(cells.header[tag]) in _TAGS or several or cells.has_digit(tag) else None


def _wide(
    cells: Cells, when: list[int], stated: list[str], seconds: Floats, silenced: Counter[str]
) -> pd.DataFrame:
    header, source, kept, remarks = cells.header, cells.source, [], []
    again = pd.Index(seconds).duplicated()
    half_long = _place(header, _TAGS) is not None or _place(header, _VALUES) is not None
    if half_long and len(header) > len(when) + 1 and again.mean() > 0.5:
        raise BadFileError(
            f"{source}: the times repeat, as with one row a reading; of the columns "
            f"{listing(header)}, name the meters' Tag and the readings' Value"
        )
    if key(header[when[-1]]) in DATES and again.any():
        problem = "the date repeats; give the time of day too, as 13:05 in a column named time"
        raise cells.error(int(again.argmax()), problem)
    for column, name in enumerate(header):
        if column in when:
            continue
        if not name:
            if any(cells.distinct(column)[0]):
                message = f"{source}: column {column + 1} has no name; not used"
                warnings.warn(message, InputWarning, stacklevel=2)
        elif time_name(name) and any(":" in text for text in cells.distinct(column)[0][:50]):
            raise BadFileError(
                f"{source}: columns {when[-1] + 1} and {column + 1} both hold times "
                f"({header[when[-1]]!r}, {name!r}); keep one, or export one row a reading"
            )
        elif cells.has_digit(column) or units.is_known(stated[column]) or _is_void(cells, column):
            kept.append(column)
        else:
            remarks.append(column)
    for column in remarks:
        texts = [text for text in cells.distinct(column)[0] if text]
        if any(len(text) > 1 and units.is_foreign(text) for text in texts):
            said = f"column {header[column]!r} holds units ({listing(texts)})"
            raise BadFileError(f"{source}: {said}; put them in a row under the header")
        also = "; to apply a quality, export one row a reading" * quality.is_quality("", texts)
        message = f"column {header[column]} holds text and no numbers ({listing(texts, 3)})"
        warnings.warn(f"{source}: {message}; not used{also}", InputWarning, stacklevel=2)
    values = cells.numbers(kept, silenced)
    if any(stated):
        values = values / np.array([units.base_of(stated[column])[1] for column in kept])
    table = pd.DataFrame(values, clock.utc_index(seconds), [header[column] for column in kept])
    if given := {header[column]: stated[column] for column in kept if stated[column]}:
        table.attrs[units.STATED] = given
    return table


def _is_void(cells: Cells, column: int) -> bool:
    texts = {text.lower() for text in cells.distinct(column)[0]}
    return texts <= set(quality.BLANKS) or any(re.fullmatch("[+-]?inf(inity)?", t) for t in texts)


def _long(
    cells: Cells, when: list[int], tag: int, stated: list[str], seconds: Floats, lost: Counter[str]
) -> pd.DataFrame:
    header, source = cells.header, cells.source
    value, unit = _place(header, _VALUES) or 0, _place(header, UNIT_NAMES)
    rest = {c: cells.distinct(c) for c in range(len(header)) if c not in (*when, tag, value, unit)}
    marks = [c for c, (texts, _) in rest.items() if quality.is_quality(key(header[c]), texts)]
    if unused := [header[c] for c in rest if c not in marks and header[c] and any(rest[c][0])]:
        message = f"{source}: one row a reading; column {listing(unused)} is not used"
        warnings.warn(message, InputWarning, stacklevel=2)
    good, why = quality.usable([(header[c], *rest[c]) for c in marks], len(cells), source)
    lost.update(why)
    values = np.full(len(cells), np.nan)
    values[good] = cells.take(np.flatnonzero(good)).numbers([value], lost)[:, 0]

    texts, which = cells.distinct(tag)
    names, places = np.unique(np.array(texts, dtype=object), return_inverse=True)
    tags, which = names.tolist(), places[which]
    if not tags[0]:
        raise cells.error(int((which == 0).argmax()), f"column {header[tag]!r} is empty; fill it")
    spellings, spelt = ([""], np.zeros_like(which)) if unit is None else cells.distinct(unit)
    usual = stated[value] or units.split(header[value])[1]
    spellings = [units.cleaned(text) or usual for text in spellings]
    given: dict[str, set[str]] = {}
    for pair in np.unique((which * len(spellings) + spelt)[~np.isnan(values)]).tolist():
        given.setdefault(tags[pair // len(spellings)], set()).add(spellings[pair % len(spellings)])
    values /= np.array([units.base_of(text)[1] for text in spellings])[spelt]

    # WinCC logs its own stops and starts as tags, such as $RT_OFF$.
    real = np.array([not re.fullmatch(r"\$RT_\w+\$", name) for name in tags])
    if not (rows := real[which]).any():
        raise BadFileError(f"{source}: no readings; export it again")
    which = (np.cumsum(real) - 1)[which[rows]]
    table = clock.in_snapshots(source, names[real].tolist(), which, seconds[rows], values[rows])
    agreed = {name: units.agreed(name, some, source) for name, some in given.items()}
    table.attrs[units.STATED] = {name: text for name, text in agreed.items() if text}
    return table
