"""What the checker has to say about an object that it could not pass."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from attrs import frozen

from rla.verify.history.call import HandleName, RecordedCall

Verdict: TypeAlias = Literal["ok", "violated", "undecided"]


@frozen
class Objection:
    """A violation, or a search that ran out of budget, with the calls that show it."""

    verdict: Literal["violated", "undecided"]
    name: str
    kind: HandleName
    reason: str
    calls: tuple[RecordedCall, ...]

    def __str__(self) -> str:
        head = f"{self.kind} {self.name!r} {self.verdict}: {self.reason}"
        return "\n    ".join([head, *map(str, self.calls)])


def violation(reason: str, *calls: RecordedCall) -> Objection:
    """Blame `calls`, listing each once and in the order they started."""
    ordered = sorted(dict.fromkeys(calls), key=lambda call: call.start)
    return Objection("violated", calls[0].name, calls[0].kind, reason, tuple(ordered))


def verdict(objections: Iterable[Objection]) -> Verdict:
    """Sum up a whole history: one violation outweighs any number of undecided objects."""
    verdicts = {objection.verdict for objection in objections}
    if "violated" in verdicts:
        return "violated"
    return "undecided" if verdicts else "ok"
