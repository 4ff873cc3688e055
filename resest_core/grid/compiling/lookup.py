"""Find the element that a user's table means: by index, by its file's row, or by name."""

from collections import defaultdict
from functools import cached_property

from resest_core.errors import BadFileError, ModelMismatchError, listing
from resest_core.grid.grid import SIDES, Grid


class Lookup:
    """A number is pandapower's index, or a row of the file for the kind `branch`. Other text is an
    identifier or a name, in any case."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        ends = [end.split() for end in grid.row_from_end.tolist()]
        self._rows = {
            f"{kind} {index}": (row, side)
            for row, (kind, index, side) in zip(grid.row_number.tolist(), ends, strict=True)
        }

    def element(self, kind: str, text: str) -> tuple[str, int]:
        """Its table and index. An index is not checked here."""
        if kind == "branch" and not self._rows:
            raise ModelMismatchError(
                "element_type branch is a row of a MATPOWER, PSS/E or CGMES file, and this grid "
                f"has no such rows; use {', '.join(SIDES)}"
            )
        number = _whole(text)
        if number is not None and kind != "branch":
            return kind, number
        found = self._called.get((kind, text.lower() if number is None else number), [])
        if len(found) > 1:
            raise ModelMismatchError(f"{text!r} names {listing(found)}; give one of these")
        if found:
            kind, index = found[0].split()
            return kind, int(index)
        if kind == "branch":
            raise ModelMismatchError(
                f"the grid has no branch {text}; give a row from 1 to {self.grid.row_number.max()}"
            )
        raise BadFileError(
            f"element {text!r} is not an index, nor the name of a {kind}; give the {kind}'s "
            "pandapower index"
        )

    def end(self, branch: str, side: str) -> tuple[str, int, str]:
        """The table, index and side of the end that the file calls `from` or `to`."""
        kind, index = self.element("branch", branch)
        if side not in ("from", "to"):
            raise ModelMismatchError(f"side {side!r} is no end of branch {branch}; use from or to")
        first = SIDES[kind].index(self._rows[f"{kind} {index}"][1])
        return kind, index, SIDES[kind][first if side == "from" else 1 - first]

    def as_row(self, end: str) -> list[str] | None:
        """An end such as "trafo 0 lv" in the file's terms, as ["branch", "8", "from"]."""
        element, _, side = end.rpartition(" ")
        if element not in self._rows:
            return None
        row, from_side = self._rows[element]
        return ["branch", str(row), "from" if side == from_side else "to"]

    def missing(self, kind: str, index: int) -> str:
        """What to say of an index that the grid lacks."""
        meant = self._called.get((kind, str(index)), [])
        hint = f" (the file's {kind} {index} is {meant[0]} here)" if len(meant) == 1 else ""
        return f"the grid has no {kind} {index}{hint}; give an index of net.{kind}"

    @cached_property
    def _called(self) -> dict[tuple[str, str | int], list[str]]:
        called = defaultdict[tuple[str, str | int], list[str]](list)
        for element, names in self.grid.own_names.items():
            for name in {name.lower() for name in names if name}:
                called[element.split()[0], name].append(element)
                if element in self._rows:
                    called["branch", name].append(element)
        for element, (row, _) in self._rows.items():
            called["branch", row].append(element)
        return called


def _whole(text: str) -> int | None:
    try:
        return int(float(text)) if float(text).is_integer() else None
    except ValueError:
        return None
