"""How a historian says that a value is not to be used: a word in its place, or a quality code."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from resest_core.array_types import Bools, Ints
from resest_core.errors import BadFileError, InputWarning, listing

BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")  # the ways of writing NaN
# A cell, in lower case, that stands in for a number: one with no digit (I/O Timeout), or an error
# that has some (#DIV/0!, Err:502, [-11059] No Good Data, -1.#IND). `1O.5` and `12 kW` are neither.
STATUS_WORD = (
    r"^(?:[^0-9０-９٠-٩۰-۹]*$|#[a-z]|\[-?[0-9]+\] ?[a-z]|[+-]?1[.,]#[a-z]"
    r"|err|bad|uncertain|fault|fail|invalid|status)"
)
_GOOD = re.compile(
    r"good(?!.*(bad|uncertain|questionable))|(ok|okay|valid|normal|g|gut|success)$|opcqualitygood"
)
_BAD = re.compile(r"bad|uncertain|doubtful|questionable|suspect|invalid|(b|u)$|opcquality(bad|unc)")
_TRUE, _FALSE = ("true", "yes", "t", "y", "1", "-1", "1.0"), ("false", "no", "f", "n", "0", "0.0")
# Columns of flags, by name, with the flag of a usable value.
_FLAGS = dict.fromkeys(("good", "isgood", "valid", "isvalid", "validity", "ok"), True)
_FLAGS |= dict.fromkeys(("questionable", "isquestionable", "bad", "isbad", "invalid"), False)
_NAMES = re.compile(r"quali|status|^(flags?|state|qc)$")


def warn_of_silenced(counts: Counter[str], source: str) -> None:
    if counts := +counts:
        each = listing(f"{count} {why}" for why, count in counts.most_common())
        many = f"{counts.total()} readings are" if counts.total() > 1 else "1 reading is"
        warnings.warn(f"{source}: {many} taken as silent: {each}", InputWarning, stacklevel=2)


def is_quality(key: str, cells: Sequence[str]) -> bool:
    """By the column's name, without case and punctuation, or by its distinct cells."""
    words = [_letters(cell) for cell in cells[:100] if cell]
    spelt = bool(words) and all(re.match("good|bad|uncertain", word) for word in words)
    return key in _FLAGS or bool(_NAMES.search(key)) or spelt


def usable(
    columns: Sequence[tuple[str, list[str], Ints]], rows: int, source: str
) -> tuple[Bools, Counter[str]]:
    """The rows that no column of quality speaks against, and why the others are not used.

    Each column is its name, its distinct cells, and which of them each row holds.
    """
    keep, why, unclear, settled = np.ones(rows, dtype=bool), Counter[str](), [], False
    for name, cells, which in columns:
        good = _verdicts(key := _letters(name), cells)
        if good is None:
            unclear.append((name, cells))
            continue
        settled |= _FLAGS.get(key, True) and any(cells)
        lost = np.bincount(which[keep & ~good[which]], minlength=len(cells))
        why.update({f"with {name} {cells[i]!r}": int(lost[i]) for i in np.flatnonzero(lost)})
        keep &= good[which]
    for name, cells in unclear:
        said = (
            f"{source}: column {name!r} holds {listing(repr(c) for c in cells if c)}, which does "
            "not tell good readings from bad"
        )
        if not settled:
            raise BadFileError(
                f"{said} (0 is good in OPC UA, and bad in OPC DA); write Good and Bad, or name "
                "the column StatusCode if 0 is good, or IsGood if 1 is"
            )
        warnings.warn(f"{said}; another column is followed", InputWarning, stacklevel=2)
    return keep, why


def _verdicts(key: str, cells: list[str]) -> Bools | None:
    """Whether each cell means good, as an empty one does. None if the scheme cannot be told."""
    lower = [cell.lower() for cell in cells]
    flags = all(cell in (*_TRUE, *_FALSE, *BLANKS) for cell in lower)
    spelt = flags and "quali" in key and any(cell in ("true", "false") for cell in lower)
    codes = {cell: code for cell in lower if (code := _code(cell)) is not None}
    if spelt or (key in _FLAGS and (flags or set(codes.values()) & {0, 1, 2})):
        meant = _TRUE if _FLAGS.get(key, True) else _FALSE
        return np.array([cell in (*meant, *BLANKS) for cell in lower], dtype=bool)
    if (good := _good_codes(key, set(codes.values()))) is None:
        return None
    words = {cell: _letters(cell) for cell in lower if cell not in codes and cell not in BLANKS}
    verdicts = [
        codes[cell] in good if cell in codes else cell in BLANKS or bool(_GOOD.match(words[cell]))
        for cell in lower
    ]
    if not any(verdicts) and not all(map(_BAD.match, words.values())):
        return None
    return np.array(verdicts, dtype=bool)


def _good_codes(key: str, codes: set[int]) -> set[int] | None:
    """0 is good in some schemes and bad in others, so the other codes or the name must tell."""
    # OPC DA: the low byte is C0 to DB. The bytes above it are the vendor's, or OPC HDA's.
    good = {code for code in codes if 0 < code < 1 << 30 and 0xC0 <= code & 0xFF <= 0xDB}
    if good or not codes:
        return good
    # OPC UA sets one of the top two of 32 bits for a value that is not good; PI's codes are < 0.
    good = {code for code in codes if 0 <= code < 1 << 30 and _has_ua_bits(code)}
    if any(code < 0 or code >= 1 << 30 for code in codes) or good - {0}:
        return good
    if "statuscode" in key or ("status" in key and codes == {0}):
        return good
    if key in ("opcquality", "qualitydetail"):  # Wonderware's names for DA's codes
        return set()
    return {100} if 100 in codes and codes <= {0, 100} else None  # in per cent


def _has_ua_bits(code: int) -> bool:
    """The low ten bits are in use only with the eleventh. A lone bit in the high half is HDA's."""
    return (code & 0x3FF == 0 or code & 0x7E0 == 0x400) and (code >> 16).bit_count() != 1


def _code(cell: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", cell):
        return int(cell, 16)
    whole = re.fullmatch(r"([+-]?[0-9]{1,10})(?:[.,]0*)?", cell)
    return int(whole[1]) if whole else None


def _letters(cell: str) -> str:
    """`192 (Good)` and `StatusCode.Good` as `good`."""
    letters = re.sub(r"0x[0-9a-f]+|[\W\d_]", "", cell.lower())
    return re.sub(r"^(?:statuscodes?|quality)(?=good|bad|uncertain)", "", letters)
