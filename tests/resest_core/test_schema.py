from dataclasses import dataclass

import numpy as np

from resest_core.schema import Schema


def test_a_file_outlives_a_renamed_field_and_a_new_one():
    @dataclass
    class Before:
        doubt: np.ndarray
        last: int

    @dataclass
    class After:
        variance: np.ndarray
        last: int
        added: float = 0.5

    stored = Schema(Before, "p", {"doubt": "doubt", "last": "last"}).write(Before(np.ones(2), 7))
    read = Schema(After, "p", {"doubt": "variance", "last": "last", "added": "added"}).read(stored)
    assert list(stored) == ["p.doubt", "p.last"]
    assert (read.variance.tolist(), read.last, read.added) == ([1, 1], 7, 0.5)
