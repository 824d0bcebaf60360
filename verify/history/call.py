"""One call as its caller saw it, and the calls that each kind of object has."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Literal, TypeAlias

from attrs import field, frozen

from rla.verify.history.value import HistoryError, Value, freeze, show

HandleName: TypeAlias = Literal[
    "MaxRegister",
    "GrowSet",
    "AbortFlag",
    "Counter",
    "Register",
    "Snapshot",
    "ConflictDetector",
    "CommitAdopt",
    "SafeAgreement",
]


@frozen
class _Shape:
    description: str
    fits: Callable[[Value], bool]


_ANY = _Shape("any value", lambda v: True)
_NONE = _Shape("None", lambda v: v is None)
_SOME = _Shape("a value other than None", lambda v: v is not None)
_BOOL = _Shape("a bool", lambda v: isinstance(v, bool))
_INT = _Shape("an int", lambda v: type(v) is int)
_MANY = _Shape("a collection", lambda v: isinstance(v, tuple))
_PLACED = _Shape(
    "(position from 0, value)",
    lambda v: isinstance(v, tuple) and len(v) == 2 and type(v[0]) is int and v[0] >= 0,
)
_DECISION = _Shape(
    '("commit" or "adopt", value)',
    lambda v: isinstance(v, tuple) and len(v) == 2 and v[0] in ("commit", "adopt"),
)

# The shapes of each operation's argument and result. No check looks at what an update returns.
_SIGNATURES: dict[HandleName, dict[str, tuple[_Shape, _Shape]]] = {
    "MaxRegister": {"write": (_SOME, _ANY), "read": (_NONE, _ANY)},
    "GrowSet": {"add": (_ANY, _ANY), "update": (_MANY, _ANY), "read": (_NONE, _MANY)},
    "AbortFlag": {"abort": (_NONE, _ANY), "check": (_NONE, _BOOL)},
    "Counter": {"add": (_INT, _ANY), "read": (_NONE, _INT)},
    "Register": {"write": (_ANY, _ANY), "clear": (_NONE, _ANY), "read": (_NONE, _ANY)},
    "Snapshot": {"update": (_PLACED, _ANY), "snapshot": (_NONE, _MANY)},
    "ConflictDetector": {"check": (_ANY, _BOOL)},
    "CommitAdopt": {"propose": (_ANY, _DECISION)},
    "SafeAgreement": {"propose": (_SOME, _ANY)},
}


@frozen
class RecordedCall:
    """A call on the object `name`. If `end` is None its outcome is unknown."""

    caller: str
    name: str
    kind: HandleName
    operation: str
    argument: Value = field(converter=freeze)
    result: Value = field(converter=freeze)
    start: float
    end: float | None

    def __attrs_post_init__(self) -> None:
        if problem := self._problem():
            raise HistoryError(f"{self.kind} {self.name!r}, {self}: {problem}")

    def _problem(self) -> str | None:
        operations = _SIGNATURES.get(self.kind)
        if operations is None:
            return f"the kind must be one of {', '.join(_SIGNATURES)}"
        if self.operation not in operations:
            return f"the operation must be one of {', '.join(operations)}"
        argument, result = operations[self.operation]
        if not argument.fits(self.argument):
            return f"the argument must be {argument.description}"
        if not (isfinite(self.start) and isfinite(self.end or 0)):
            return "times must be finite"
        if self.end is None:
            return None if self.result is None else "a call with a result must have an end"
        if self.end < self.start:
            return "it must not end before it starts"
        return None if result.fits(self.result) else f"the result must be {result.description}"

    @property
    def deadline(self) -> float:
        """The last moment at which the call can take effect."""
        return inf if self.end is None else self.end

    def __str__(self) -> str:
        argument = "" if self.argument is None else show(self.argument)
        head = f"{self.caller}: {self.operation}({argument})"
        if self.end is None:
            return f"{head} from {self.start}, outcome unknown"
        return f"{head} -> {show(self.result)} from {self.start} to {self.end}"


def members(value: Value) -> tuple[Value, ...]:
    """Narrow an argument or result that `RecordedCall` has already found to be a collection."""
    assert isinstance(value, tuple)
    return value


def integer(value: Value) -> int:
    """Narrow an argument or result that `RecordedCall` has already found to be an int."""
    assert isinstance(value, int)
    return value
