"""What a run did, for its summary and its exit status."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Outcome:
    """Counts of work done, warnings, failures, and closing tables with a head as first row."""

    done: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    caption: str = ""
    table: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    more_tables: list[tuple[str, list[list[str]]]] = field(default_factory=list)

    @property
    def tables(self) -> list[tuple[str, list[list[str]]]]:
        """Each with its caption."""
        return [(self.caption, self.table)] * bool(self.table) + self.more_tables

    def merge(self, other: "Outcome") -> None:
        self.done += other.done
        self.warnings += [line for line in other.warnings if line not in self.warnings]
        self.failures += [line for line in other.failures if line not in self.failures]

    def counts(self) -> str:
        return ", ".join(f"{what}: {count}" for what, count in self.done.items() if count)


class PartlyFailed(RuntimeError):
    """A flow finished all that it could, and some of it failed. `outcome` says what."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return "; ".join(self.outcome.failures)
