"""Linearizability of one key of a `CASMap`, with its versions, its conditions and its ttl.

Each value is written only once, so whichever call shows a value's version tells it for all calls.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rla.verify.history.call import CONFLICT, RecordedCall, integer, members
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize
from rla.verify.history.value import HistoryError, Value, show


class _KeyState(NamedTuple):
    value: Value = None
    version: int | None = 0  # 0 with no entry, and None if no call has shown it
    life: Value = None  # what names the last write or touch, whose ttl counts
    greatest: int = 0  # of the versions so far


class _KeyCall(NamedTuple):
    operation: str
    subject: Value = None  # the value that is written or read, or the life
    version: int | None = None  # of a value that is written
    if_version: Value = None
    found: tuple[Value, ...] = ()  # what its result shows of the entry before, if anything


class _KeyModel(Model[_KeyState, _KeyCall]):
    def initial(self) -> _KeyState:
        return _KeyState()

    def step(self, state: _KeyState, action: _KeyCall) -> Sequence[_KeyState]:
        operation, subject, version, if_version, found = action
        is_met, is_there = if_version in (None, state.version), state.value is not None
        if operation == CONFLICT:
            return () if is_met else (state,)
        if not is_met or found not in ((), (state.value if operation == "write" else is_there,)):
            return ()
        gone = _KeyState(greatest=state.greatest)
        match operation:
            case "read":
                return (state,) if state.value == subject else ()
            case "write":
                rises = version is None or version > state.greatest
                new = _KeyState(subject, version, subject, version or state.greatest + 1)
                return (new,) if rises else ()
            case "touch":
                return (state._replace(life=subject) if is_there else state,)
            case "may_expire":
                return (gone,) if state.life == subject else ()
            case "has_expired":
                return () if state.life == subject else (state,)
            case _:
                return (gone,)

    def is_query(self, action: _KeyCall) -> bool:
        finds_nothing = action.operation != "write" and action.found == (False,)
        return finds_nothing or action.operation in ("read", "has_expired", CONFLICT)


def check_key(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    shown: dict[Value, tuple[int, RecordedCall]] = {}
    for call in calls:
        if entry := _entry_in(call):
            version, first = shown.setdefault(entry[0], (integer(entry[1]), call))
            if version != entry[1]:
                return violation(f"{show(entry[0])} has two versions", first, call)
    versions = {value: version for value, (version, _) in shown.items()}
    timed = [Timed(_action(call, versions), call.start, call.end) for call in calls]
    written = [each.action.subject for each in timed if each.action.operation == "write"]
    conditions = {each.action.if_version for each in timed}
    if len(set(written)) < len(written) or conditions - {None, 0, *versions.values()}:
        raise HistoryError(
            f"{calls[0].name!r}: write each value once, and require only versions that calls gave"
        )
    outcome = linearize(_KeyModel(), timed, budget=budget)
    return None if outcome.verdict == "ok" else explain(outcome, calls)


def _entry_in(call: RecordedCall) -> tuple[Value, ...]:
    """The value and the version that a call shows together, if it does."""
    if call.operation == "set" and isinstance(call.result, int):
        return members(call.argument)[0], call.result
    return members(call.result or ()) if call.operation == "entry" else ()


def _action(call: RecordedCall, versions: dict[Value, int]) -> _KeyCall:
    operation, argument, result = call.operation, call.argument, call.result
    found = () if call.end is None else (result,)
    match operation:
        case "get":
            return _KeyCall("read", result)
        case "entry":
            return _KeyCall("read", result and members(result)[0])
        case "update":
            return _KeyCall("write", argument, versions.get(argument), found=found)
        case "set" | "touch" | "delete":
            subject, if_version = (None, argument) if operation == "delete" else members(argument)
            if result == CONFLICT:
                return _KeyCall(CONFLICT, if_version=if_version)
            if operation == "set":
                return _KeyCall("write", subject, versions.get(subject), if_version)
            return _KeyCall(operation, subject, None, if_version, found)
        case _:
            return _KeyCall(operation, argument)
