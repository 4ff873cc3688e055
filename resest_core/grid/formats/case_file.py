"""The tables of a MATPOWER case, from a .m or a .mat file.

A .m file is a program. Its tables are read as literals, the statements by which MATPOWER's feeders
convert their units are recognised, and any other statement that could change the data is refused.
"""

import io
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.io

from resest_core.errors import BadFileError
from resest_core.grid.formats import matlab
from resest_core.grid.formats.files import MAX_BYTES
from resest_core.grid.formats.matlab import NUMBER, Matrix, Statement

_TABLES = ("baseMVA", "bus", "gen", "branch", "dcline", "bus3p")
# What MATPOWER's index functions return, in their order, as far as the known statements need it.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
        (1, 2, 3, 4, *range(1, 11)),
    ),
    "idx_brch": ("F_BUS T_BUS BR_R BR_X", (1, 2, 3, 4)),
}
_PD, _QD, _BASE_KV, _R, _X = 3, 4, 10, 3, 4  # from 1, as in the file
_BLOCK = re.compile(r"(if|for|parfor|while|switch|try)\b")
_HARMLESS = re.compile(r"(else|elseif|case|otherwise|catch|disp|fprintf|warning|clc|format)\b")
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|assignin|feval|str2func|builtin)\b")
_NOT_RUN = (
    "changes the case, or may, and nothing in a case file is evaluated; load the file in MATPOWER "
    "and write it out with savecase"
)


@dataclass
class Case:
    tables: dict[str, Matrix] = field(default_factory=dict)
    bus_names: list[str] | None = None


def from_text(text: str) -> Case:
    reader = _Reader()
    with np.errstate(all="ignore"):
        for count, statement in enumerate(matlab.statements(text)):
            word = re.split(r"\W", statement.text, maxsplit=1)[0]
            if word == "function" and not count:
                reader.header(statement)
            elif word in ("function", "return") and not reader.blocks:
                break
            else:
                reader.read(statement)
    return reader.case


def from_mat(data: bytes) -> Case:
    try:
        listed = scipy.io.whosmat(io.BytesIO(data))
        if 8 * sum(math.prod(shape) for _, shape, _ in listed) > MAX_BYTES:
            raise BadFileError("it unpacks to more than a grid can be; save the case alone")
        stored = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except NotImplementedError:
        raise BadFileError("MAT-files of version 7.3 are not read; save it with -v7") from None
    cases = {name: one for name, one in stored.items() if isinstance(one, dict) and "bus" in one}
    if len(cases) > 1 and "mpc" not in cases:
        raise BadFileError(f"it holds the cases {', '.join(cases)}; name the one to read mpc")
    fields: dict[str, Any] = cases.get("mpc") or next(iter(cases.values()), stored)
    tables = {
        name: Matrix(np.atleast_2d(np.real(fields[name])).astype(float))
        for name in _TABLES
        if name in fields
    }
    names = [
        name.strip() if isinstance(name, str) else ""
        for name in np.atleast_1d(fields.get("bus_name", []))
    ]
    return Case(tables, names or None)


class _Reader:
    """Goes through the statements in order. It knows a variable only while it is a plain number."""

    def __init__(self) -> None:
        self.case, self.blocks, self.struct = Case(), 0, "mpc"
        self.variables: dict[str, str] = {}  # in version 1, the name of each table
        self.numbers: dict[str, float] = {}
        self.power_factor: float | None = None  # between the two statements that apply one
        self._define_constants()

    def header(self, statement: Statement) -> None:
        outputs = re.findall(r"\w+", statement.text.rpartition("=")[0])[1:]
        if len(outputs) > 1:
            self.variables, self.struct = dict(zip(outputs, _TABLES[:4], strict=False)), ""
        elif outputs:
            self.struct = outputs[0]

    def read(self, statement: Statement) -> None:
        code = matlab.without_texts(statement)
        target, *values = re.split(r"(?<![=<>~!])=(?!=)", code, maxsplit=2)
        if _RUNS_CODE.search(code) or len(values) > 1:
            raise statement.refusal(_NOT_RUN)
        if _BLOCK.match(code) or _HARMLESS.match(code):
            self.blocks += bool(_BLOCK.match(code))
            if values:  # a loop's variable, or a statement on the same line
                self._assign(statement, target.split(maxsplit=1)[-1], "", certain=False)
        elif re.fullmatch(r"end(if|for|while|switch|function)?", code):
            self.blocks = max(self.blocks - 1, 0)
        elif code == "define_constants":
            self._define_constants()
        elif values:
            self._assign(statement, target, values[0], certain=not self.blocks)
        elif not self.case.tables:
            raise statement.refusal("is no part of a MATPOWER case; check that this is a case file")
        else:
            raise statement.refusal(_NOT_RUN)

    def _assign(self, statement: Statement, target: str, value: str, certain: bool) -> None:
        target = _compact(target)
        table = self.variables.get(target, target.removeprefix(f"{self.struct}."))
        whole = target in self.variables or table != target
        if whole and table == "bus_name":
            self.case.bus_names = matlab.texts(statement) if certain else None
        elif whole and table in _TABLES and certain:
            number = matlab.constant(re.sub(r"\s*([*/])\s*", r"\1", value.strip()))
            found = matlab.matrix(statement) if number is None else Matrix(np.array([[number]]))
            if found is None:
                raise statement.refusal(_NOT_RUN)
            self.case.tables[table] = found
        elif self._touches_data(target):
            fresh = target == self.struct and re.fullmatch(r"\s*struct(\(\s*\))?", value)
            if fresh and not self.case.tables:
                return
            if not (certain and self._convert(self._plain(target), self._plain(value))):
                raise statement.refusal(_NOT_RUN)
        else:
            number = self._number(self._plain(value)) if certain and len(value) < 200 else None
            names = re.findall(r"[\w~]+", target)
            names = names if re.fullmatch(r"\[.*\]|[\w\s]+", target) else names[:1]
            for name in names:
                self.numbers.pop(name, None)
            if certain and (function := _compact(value).removesuffix("()")) in _INDICES:
                self.numbers.update(zip(names, _INDICES[function][1], strict=False))
            elif number is not None and names == [target]:
                self.numbers[target] = number

    def _touches_data(self, target: str) -> bool:
        """Other fields, such as costs and reserves, may be computed in any way."""
        if re.fullmatch(rf"{self.struct}\.bus_name\W.*", target):
            self.case.bus_names = None
        roots = re.findall(r"(?<![\w.])(\w+)(?:\.(\w+))?", target)
        return any(
            name in self.variables or (name == self.struct and member in ("", *_TABLES))
            for name, member in (roots[:1] if re.match(r"\w+[.({]", target) else roots)
        )

    def _plain(self, code: str) -> str:
        """With the known variables as numbers, as in "bus(:,[3.0,4.0])/1000.0"."""

        def word(found: re.Match[str]) -> str:
            text = found.group()
            number = self.numbers.get(text, matlab.constant(text))
            if number is not None:
                return repr(float(number))
            name = self.variables.get(text, text.removeprefix(f"{self.struct}."))
            return name if name != text or text in (*self.variables, "sin", "acos", "sqrt") else "?"

        code = _compact(code).replace("./", "/").replace(".*", "*").replace(".^", "^")
        return re.sub(rf"{NUMBER}|[A-Za-z]\w*(?:\.\w+)?", word, code).replace(" ", ",")

    def _number(self, value: str) -> float | None:
        """A literal, or a base in volts or volt-amperes."""
        tables = self.case.tables
        if found := re.fullmatch(rf"bus\((\d+)\.0,{_BASE_KV}\.0\)\*1000\.0", value):
            row = int(found[1]) - 1
            cells = tables["bus"].values if "bus" in tables else np.zeros((0, 0))
            cell = cells[row : row + 1, _BASE_KV - 1 : _BASE_KV]
            return cell.item() * 1e3 if cell.size else None
        if value == "baseMVA*1000000.0" and "baseMVA" in tables:
            return float(tables["baseMVA"].values.sum()) * 1e6
        return matlab.constant(value)

    def _convert(self, target: str, value: str) -> bool:
        """Apply one of the known conversions. False if the statement is none of them."""
        table = self.case.tables.get(target.partition("(")[0])
        if table is None or table.values.shape[1] < _QD:
            return False
        cells, factor, self.power_factor = table.values, self.power_factor, None
        real, reactive = f"bus(:,{_PD}.0)", f"bus(:,{_QD}.0)"
        ohms = re.fullmatch(rf"{re.escape(target)}/\(({NUMBER})\^2\.0/({NUMBER})\)", value)
        cosine = re.fullmatch(rf"{re.escape(real)}\*sin\(acos\(({NUMBER})\)\)", value)
        if target == f"branch(:,[{_R}.0,{_X}.0])" and ohms:
            cells[:, [_R - 1, _X - 1]] /= np.float64(ohms[1]) ** 2 / np.float64(ohms[2])
        elif (
            target in (f"bus(:,[{_PD}.0,{_QD}.0])", real, reactive) and value == f"{target}/1000.0"
        ):
            cells[:, [int(column) - 1 for column in re.findall(r"(\d)\.0", target)]] /= 1e3
        elif target == reactive and cosine and float(cosine[1]) <= 1:
            self.power_factor = float(cosine[1])
            cells[:, _QD - 1] = cells[:, _PD - 1] * math.sin(math.acos(self.power_factor))
        elif target == real and factor is not None and value == f"{real}*{factor!r}":
            cells[:, _PD - 1] *= factor
        else:
            return False
        return True

    def _define_constants(self) -> None:
        for names, values in _INDICES.values():
            self.numbers.update(zip(names.split(), values, strict=True))


def _compact(code: str) -> str:
    """Without the spaces that separate nothing."""
    return re.sub(r"(?<!\w) | (?!\w)", "", " ".join(code.split()))
