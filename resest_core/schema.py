"""How a record is stored as named arrays, whatever its fields are called in the code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from resest_core.array_types import Arrays

Record = TypeVar("Record")


@dataclass(frozen=True)
class Schema(Generic[Record]):
    """`fields` maps each stored name to a field. Users' files hold the names: never change one."""

    record: Callable[..., Record]
    prefix: str
    fields: Mapping[str, str]

    def write(self, record: Record) -> Arrays:
        return {
            f"{self.prefix}.{name}": np.asarray(getattr(record, field))
            for name, field in self.fields.items()
        }

    def read(self, arrays: Mapping[str, Any]) -> Record:
        """A name that an older file lacks takes the field's default."""
        stored = {field: arrays.get(f"{self.prefix}.{name}") for name, field in self.fields.items()}
        return self.record(
            **{field: a if a.ndim else a.item() for field, a in stored.items() if a is not None}
        )


def same_names(names: str) -> dict[str, str]:
    """Stored names that are, for now, also those of the fields."""
    return {name: name for name in names.split()}
