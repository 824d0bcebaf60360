"""One call as its caller saw it, and the calls that each kind of object has."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Final, Literal, TypeAlias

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
    "Map",
    "CASRegister",
    "CASMap",
]

CONFLICT: Final = "conflict"
"""The result of a change to a key whose condition failed."""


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


def _is_pair(value: Value) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and value[1] is not None


def _are_pairs(value: Value) -> bool:
    return isinstance(value, tuple) and all(map(_is_pair, value))


def _is_expiring(value: Value) -> bool:
    if not (isinstance(value, tuple) and len(value) in (3, 4) and _is_pair(value[:2])):
        return False
    earliest, latest = (*value, None)[2:4]
    if not isinstance(earliest, (int, float)):
        return earliest is None and latest is None
    return latest is None or (isinstance(latest, (int, float)) and earliest <= latest)


_ENTRY = _Shape("(key, value other than None)", _is_pair)
_ENTRIES = _Shape("a collection of (key, value other than None)", _are_pairs)
_DISTINCT_ENTRIES = _Shape(
    f"{_ENTRIES.description}, with no key twice",
    lambda v: _are_pairs(v) and len({members(pair)[0] for pair in members(v)}) == len(members(v)),
)
_EXPIRING = _Shape(
    "(key, value, earliest time or None), or (key, value, earliest time, latest time no sooner)",
    _is_expiring,
)
_SWAP = _Shape("(expected, new value other than None)", _is_pair)
_VERSIONED = _Shape(
    "(value, version), or None",
    lambda v: v is None or (_is_pair(v) and type(members(v)[1]) is int),
)
_CONDITION = _Shape("a version or None", lambda v: v is None or type(v) is int)
_CONDITIONAL = _Shape(
    "(a value other than None, a version or None)",
    lambda v: isinstance(v, tuple) and _is_pair(v[::-1]) and _CONDITION.fits(v[1]),
)
_NEW_VERSION = _Shape(f"a version or {CONFLICT!r}", lambda v: type(v) is int or v == CONFLICT)
_WAS_THERE = _Shape(f"a bool or {CONFLICT!r}", lambda v: isinstance(v, bool) or v == CONFLICT)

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
    "Map": {
        "set": (_ENTRY, _ANY),
        "set_expiring": (_EXPIRING, _ANY),
        "delete": (_ANY, _ANY),
        "update": (_DISTINCT_ENTRIES, _ANY),
        "get": (_ANY, _ANY),
        "read": (_NONE, _ENTRIES),
    },
    "CASRegister": {
        "read": (_NONE, _ANY),
        "write": (_SOME, _ANY),
        "compare_and_set": (_SWAP, _BOOL),
        "increment": (_NONE, _INT),
    },
    "CASMap": {
        "get": (_NONE, _ANY),
        "entry": (_NONE, _VERSIONED),
        "set": (_CONDITIONAL, _NEW_VERSION),
        "touch": (_CONDITIONAL, _WAS_THERE),
        "delete": (_CONDITION, _WAS_THERE),
        "update": (_SOME, _ANY),
        "may_expire": (_SOME, _ANY),
        "has_expired": (_SOME, _ANY),
    },
}
for _kind, _operations in _SIGNATURES.items():
    if _kind not in ("ConflictDetector", "CommitAdopt", "SafeAgreement"):
        _operations["delete_name"] = (_NONE, _ANY)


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

    def overlaps(self, other: "RecordedCall") -> bool:
        """Whether neither call precedes the other."""
        return self.start <= other.deadline and other.start <= self.deadline

    def __str__(self) -> str:
        argument = "" if self.argument is None else show(self.argument)
        head = f"{self.caller}: {self.operation}({argument})"
        if self.end is None:
            return f"{head} from {self.start}, outcome unknown"
        return f"{head} -> {show(self.result)} from {self.start} to {self.end}"


def expiry(call: RecordedCall) -> tuple[float, float]:
    """When a write's entry may vanish, and when it must have. Infinity stands for never."""
    times = members(call.argument)[2:] if call.operation == "set_expiring" else ()
    earliest, latest, *_ = [time for time in times if isinstance(time, (int, float))] + [inf, inf]
    return earliest, latest


def members(value: Value) -> tuple[Value, ...]:
    """Narrow an argument or result that `RecordedCall` has already found to be a collection."""
    assert isinstance(value, tuple)
    return value


def integer(value: Value) -> int:
    """Narrow an argument or result that `RecordedCall` has already found to be an int."""
    assert isinstance(value, int)
    return value
