"""Split MATLAB text into statements, and read its literals. Nothing is evaluated."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.errors import BadFileError

NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
# A quote that follows a value is a transpose, and starts no text.
_TEXT = r"""(?<![\w\])}.'"])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_TOKEN = re.compile(
    rf"(?P<text>{_TEXT})|(?P<comment>[%#].*)|(?P<more>\.\.\..*\n?)|(?P<open>[\[{{(])"
    r"|(?P<close>[\]})])|(?P<end>[;,\n])"
)
# MATPOWER's own cases hold such cells as 50/3 and 12/sqrt(3).
_CONSTANT = re.compile(rf"([-+]?{NUMBER})(?:([*/])(?:({NUMBER})|sqrt\(({NUMBER})\)))?", re.ASCII)
_SPECIAL = re.compile(r"[-+]?(?:Inf|inf|NaN|nan)")
_CONTINUED = "\v"  # stands for `...` and its line end: a space that still counts as a line


class Statement(NamedTuple):
    line: int
    text: str  # without comments

    def refusal(self, reason: str) -> BadFileError:
        shown = " ".join(self.text[:200].split())
        shown = shown if len(shown) <= 70 else f"{shown[:67]}..."
        return BadFileError(f"line {self.line}: {shown!r} {reason}")


class Matrix(NamedTuple):
    values: Floats
    lines: Ints | None = None  # of each row, in a text file


def statements(text: str) -> Iterator[Statement]:
    text = _without_block_comments(text.replace(_CONTINUED, " ")) + "\n"
    pieces: list[str] = []
    brackets: list[tuple[str, int]] = []
    done, line, first = 0, 1, 1
    for token in _TOKEN.finditer(text):
        kind, found = token.lastgroup, token.group()
        pieces.append(text[done : token.start()])
        done = token.end()
        if kind == "open":
            brackets.append((found, line))
        elif kind == "close" and (not brackets or brackets.pop()[0] + found not in "[](){}"):
            raise BadFileError(f"line {line}: this {found} closes nothing; match the brackets")
        line += found.endswith("\n")
        if kind == "end" and not brackets:
            if statement := "".join(pieces).strip():
                yield Statement(first, statement)
            pieces, first = [], line
        elif kind != "comment":
            pieces.append(_CONTINUED if kind == "more" else found)
    if brackets:
        raise BadFileError(
            f"line {brackets[0][1]}: this {brackets[0][0]} is never closed; check whether the file "
            "is cut short"
        )


def constant(text: str) -> float | None:
    """None if `text` is not a number."""
    if _SPECIAL.fullmatch(text):
        return float(text)
    if not (found := _CONSTANT.fullmatch(text.replace("d", "e").replace("D", "e"))):
        return None
    first, sign, plain, squared = found.groups()
    if not sign:
        return float(first)
    second = float(plain) if plain else math.sqrt(float(squared))
    return float(first) * second if sign == "*" else float(first) / second if second else None


def matrix(statement: Statement) -> Matrix | None:
    """What the statement assigns, or None if that is not written out in square brackets."""
    before, _, value = statement.text.partition("=")
    if not re.fullmatch(r"\s*\[[^\[\]]*\]", value):
        return None
    start, _, body = value[:-1].partition("[")
    line, rows, lines = statement.line + (before + start).count(_CONTINUED), [], []
    for text in body.split("\n"):
        for part in text.split(";"):
            if re.search(r",\s*,", part):
                raise BadFileError(f"line {line}: no number between two commas; fill it in")
            if cells := part.replace(",", " ").split():
                rows.append([_cell(cell, line) for cell in cells])
                lines.append(line)
            line += part.count(_CONTINUED)
        line += 1
    widths = [len(row) for row in rows]
    usual = int(np.bincount(widths).argmax()) if rows else 0
    for width, line in zip(widths, lines, strict=True):
        if width != usual:
            raise BadFileError(
                f"line {line}: {width} numbers, where other rows have {usual}; give every row of "
                f"{before.strip()} the same columns"
            )
    return Matrix(np.array(rows, dtype=float).reshape(len(rows), usual), np.array(lines))


def texts(statement: Statement) -> list[str] | None:
    """What the statement assigns, or None if that is not a list of quoted texts."""
    value = statement.text.partition("=")[2].strip()
    if not re.fullmatch(r"[{\[][\s;,]*[}\]]'?", re.sub(_TEXT, "", value)):
        return None
    return [text[1:-1].replace(text[0] * 2, text[0]).strip() for text in re.findall(_TEXT, value)]


def without_texts(statement: Statement) -> str:
    return re.sub(_TEXT, "''", statement.text)


def _cell(text: str, line: int) -> float:
    if (value := constant(text)) is None:
        raise BadFileError(
            f"line {line}: {text[:40]!r} is not a number, and nothing in a case file is "
            "evaluated; write its value"
        )
    return value


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[number] = ""
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)
