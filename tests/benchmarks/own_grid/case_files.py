"""Whether MATPOWER files are read rightly: python -m tests.benchmarks.own_grid.case_files FILE...

Each admittance matrix is compared with one that is built from the file's tables by the manual's
equations, with none of the product's parsing. Files of over 3,000 buses are passed over.
"""

import logging
import re
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

import resest_core as rs
from resest_core.grid.from_pandapower import compile_grid
from tests.benchmarks.markdown import print_table
from tests.resest_core.grid.formats.cases import two_port

LARGEST, ISOLATED = 3000, 4


def number(cell):
    """Such as 0.5, 50/3 or 12/sqrt(3)."""
    above, _, below = cell.partition("/")
    return float(above) / (float(below[5:-1]) ** 0.5 if "sqrt" in below else float(below or 1))


def table(text, name):
    rows = re.split(r"[;\n]", re.search(rf"\b{name}\s*=\s*\[(.*?)\]", text, re.DOTALL)[1])
    return np.array([[number(cell) for cell in row.split()] for row in rows if row.split()])


def admittance(text, buses):
    branches, base = table(text, "branch"), number(re.search(r"baseMVA\s*=\s*([^;]+)", text)[1])
    if "Vbase^2" in text:  # a feeder, in ohms
        branches[:, 2:4] *= base / table(text, "bus")[0, 9] ** 2
    place = {bus: k for k, bus in enumerate(buses[:, 0])}
    matrix = sparse.diags_array((buses[:, 4] + 1j * buses[:, 5]) / base).tolil()
    for row in branches:
        if row[10] and row[0] in place and row[1] in place:
            ends = [place[row[0]], place[row[1]]]
            matrix[np.ix_(ends, ends)] += two_port(*row[[2, 3, 4, 8, 9]])
    return matrix.tocsr()


def rows(paths):
    yield "file", "largest difference, per unit", "its dispatch was replaced"
    for path in paths:
        text = re.sub(r"%.*", "", path.read_text("latin1"))
        if not 0 < len(buses := table(text, "bus")) <= LARGEST:
            continue
        with warnings.catch_warnings(record=True, action="always") as said:
            grid = compile_grid(rs.read_grid(path))
        buses = buses[buses[:, 1] != ISOLATED]
        supplied = np.flatnonzero(np.isin(buses[:, 0] - 1, grid.buses))
        node = dict(zip(grid.buses + 1, grid.bus_node, strict=True))
        nodes = [node[bus] for bus in buses[supplied, 0]]
        ours = sparse.csr_array(grid.admittance)[nodes][:, nodes]
        difference = abs(ours - admittance(text, buses)[supplied][:, supplied]).max()
        yield path.name, f"{difference:.0e}", any("dispatch" in str(one.message) for one in said)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    print_table(rows(map(Path, sys.argv[1:])))
