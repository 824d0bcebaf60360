"""The ways in which a run can fail."""

from typing import Literal, TypeAlias

from attrs import frozen

CheckName: TypeAlias = Literal[
    "history",
    "configurations",
    "types",
    "names",
    "liveness",
    "starvation",
    "exclusion",
    "age",
    "disqualification",
    "exception",
    "invariant",
    "availability",
    "backup",
    "tokens",
    "order",
    "leader",
    "watch",
    "limit",
    "expiry",
    "position",
]


@frozen
class Failure:
    check: CheckName
    reason: str


class Broken(Exception):
    """Ends a run. Not an RlaError, so that nothing under test catches it by mistake."""

    def __init__(self, check: CheckName, reason: str) -> None:
        super().__init__(reason)
        self.failure = Failure(check, reason)
