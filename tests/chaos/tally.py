"""What a run has done and found, apart from its history."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple


class Violation(NamedTuple):
    """A broken promise. The run goes on, since one that is rare must not hide another."""

    promise: str
    details: str

    def __str__(self):
        return f"violated: {self.promise}: {self.details}"


@dataclass
class Tally:
    counts: Counter = field(default_factory=Counter)
    violations: list[Violation] = field(default_factory=list)
