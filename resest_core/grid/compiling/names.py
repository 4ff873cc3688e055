"""What the user's own file calls each bus and branch.

`read_grid` keeps that in columns of the network: `name`; `origin_id`, the file's identifier;
`branch`, the file's row from 1; and `from_side`, the side that the file calls `from`.
"""

from typing import Any

import numpy as np
import pandas as pd

from resest_core.array_types import Arrays
from resest_core.grid.grid import SIDES


def own_names(net: Any) -> Arrays:
    """The `element_` and `row_` fields of a `Grid`."""
    elements, rows = [], []
    for kind in ("bus", *SIDES):
        table = net[kind].reindex(columns=["origin_id", "name", "branch", "from_side"])
        for index, origin, name, row, side in table.itertuples():
            elements.append((f"{kind} {index}", _text(origin), _text(name)))
            if isinstance(side, str) and side in SIDES.get(kind, ()) and _text(row).isdecimal():
                rows.append((int(row), f"{kind} {index} {side}"))
    columns = (np.array(column, dtype=str) for column in zip(*elements, strict=True))
    return dict(zip(("element", "element_id", "element_name"), columns, strict=True)) | {
        "row_number": np.array([number for number, _ in rows], dtype=np.int64),
        "row_from_end": np.array([end for _, end in rows], dtype=str),
    }


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return "" if pd.isna(cell) is True else str(cell).strip()
