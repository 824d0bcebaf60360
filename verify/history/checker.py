"""Split a history by name, and hold each object to its own specification."""

from collections.abc import Iterable, Sequence
from typing import assert_never

from rla.verify.history import agreement
from rla.verify.history.call import RecordedCall
from rla.verify.history.cas import check_cas_register
from rla.verify.history.counter import check_counter
from rla.verify.history.deletion import check_with_deletions
from rla.verify.history.growth import check_abort_flag, check_grow_set, check_max_register
from rla.verify.history.keys import check_key
from rla.verify.history.maps import check_map
from rla.verify.history.objection import Objection
from rla.verify.history.registers import check_register, check_snapshot
from rla.verify.history.search import BUDGET
from rla.verify.history.value import HistoryError


def check(history: Iterable[RecordedCall], *, budget: int = BUDGET) -> tuple[Objection, ...]:
    """Return one objection for each object that did not pass, in order of name.

    The calls may come in any order. `budget` bounds each object's search, as in `linearize`.
    """
    # Linearizability is local: a history has it exactly when each object's part does.
    objects: dict[str, list[RecordedCall]] = {}
    for call in history:
        calls = objects.setdefault(call.name, [])
        if calls and calls[0].kind != call.kind:
            raise HistoryError(
                f"{call.name!r} is used as both {calls[0].kind} and {call.kind}: "
                "give each object its own name"
            )
        calls.append(call)
    objections = (
        _check_object(sorted(objects[name], key=lambda call: call.start), budget)
        for name in sorted(objects)
    )
    return tuple(objection for objection in objections if objection is not None)


def _check_object(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    """Every check below relies on `calls` being in the order they started."""
    deleted = any(call.operation == "delete_name" for call in calls)
    match kind := calls[0].kind:
        case "MaxRegister" | "GrowSet" | "AbortFlag" | "Counter" if deleted:
            return check_with_deletions(calls, budget)
        case "MaxRegister":
            return check_max_register(calls)
        case "GrowSet":
            return check_grow_set(calls)
        case "AbortFlag":
            return check_abort_flag(calls)
        case "Counter":
            return check_counter(calls, budget)
        case "Register":
            return check_register(calls, budget)
        case "Snapshot":
            return check_snapshot(calls, budget)
        case "Map":
            return check_map(calls, budget)
        case "CASRegister":
            return check_cas_register(calls, budget)
        case "CASMap":
            return check_key(calls, budget)
        case "ConflictDetector":
            return agreement.check_conflict_detector(calls)
        case "CommitAdopt":
            return agreement.check_commit_adopt(calls)
        case "SafeAgreement":
            return agreement.check_safe_agreement(calls)
        case _:
            assert_never(kind)
