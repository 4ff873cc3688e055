"""A damaged grid file gives a grid or an `InputError`."""

import contextlib
import io
import re

import pandapower as pp
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from resest.tasks.readers.grid_file import load_grid
from resest_core.errors import InputError
from resest_core.grid.formats import case_file
from tests.resest_core.grid.formats import cases
from tests.resest_core.grid.formats.test_json import SIMPLE
from tests.resest_core.grid.formats.test_matpower import FEEDER

pytestmark = pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning")
SCRAPS = [
    "",
    "0",
    "-1",
    "1e999",
    "NaN",
    "null",
    "9" * 30,
    "end",
    "mpc",
    "...",
    *"[](){}'\"%;,=\n\0é",
]
EDITS = st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from(SCRAPS)), min_size=1, max_size=3)
SEEDED = settings(derandomize=True, deadline=None, database=None)


def damaged(text, edits, pattern=r"[\w.]+|\S"):
    for place, scrap in edits:
        words = list(re.finditer(pattern, text))
        start, end = words[place % len(words)].span()
        text = text[:start] + scrap + text[end:]
    return text


@settings(SEEDED, max_examples=150)
@given(EDITS, st.integers(0, 3000))
def test_the_matpower_parser(edits, length):
    with contextlib.suppress(InputError):
        case = case_file.from_text(damaged(cases.matpower(tail=FEEDER), edits)[: 3000 - length])
        assert all(table.values.ndim == 2 for table in case.tables.values())


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json"])
def test_a_whole_file(tmp_path, suffix):
    if suffix == ".mat":
        scipy.io.savemat(stored := io.BytesIO(), {"mpc": cases.tables() | {"baseMVA": 100}})
        text, pattern = stored.getvalue().decode("latin-1"), r"(?s)."
    else:
        text = cases.matpower() if suffix == ".m" else pp.to_json(SIMPLE)
        pattern = r"-?\d+(\.\d+)?|true"

    @settings(SEEDED, max_examples=6)
    @given(EDITS)
    def check(edits):
        (path := tmp_path / f"grid{suffix}").write_text(damaged(text, edits, pattern), "latin-1")
        try:
            assert load_grid(str(path)).n_nodes > 1
        except InputError as error:
            assert str(error).startswith(str(path))

    check()
