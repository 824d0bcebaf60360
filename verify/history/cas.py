"""Linearizability of a compare-and-set register."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, TypeAlias

from rla.verify.history.call import RecordedCall, integer, members
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize
from rla.verify.history.value import Value, show


class _Unseen(Enum):
    """Stands for every value that no call can tell from another, so their writes are equal."""

    VALUE = "unseen"


_Held: TypeAlias = "Value | _Unseen"


class _Swap(NamedTuple):
    operation: str
    expected: Value = None
    new: _Held = None  # None for an increment whose result is unknown


class _CASRegister(Model[_Held, _Swap]):
    def initial(self) -> _Held:
        return None

    def step(self, state: _Held, action: _Swap) -> Sequence[_Held]:
        operation, expected, new = action
        match operation:
            case "read":
                return (state,) if state == expected else ()
            case "refused":
                return (state,) if state != expected else ()
            case "swap":
                return (new,) if state == expected else ()
            case "increment":
                number = state or 0
                return (
                    (number + 1,) if isinstance(number, int) and new in (None, number + 1) else ()
                )
            case _:
                return (new,)

    def is_query(self, action: _Swap) -> bool:
        return action.operation in ("read", "refused")


def check_cas_register(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    actions = [(call, _action(call)) for call in calls]
    if objection := _never_written(actions):
        return objection
    seen = {action.expected for _, action in actions}
    increments = [call for call in calls if call.operation == "increment"]
    seen |= {integer(call.result) - 1 for call in increments if call.end is not None}
    # Unknown increments can carry a number up to one that was seen.
    reach = sum(call.end is None for call in increments)
    seen |= {n - steps for n in seen if isinstance(n, int) for steps in range(1, reach + 1)}
    refusals = [call.deadline for call, action in actions if action.operation == "refused"]
    last_refusal = max(refusals, default=None)
    timed, sources = list[Timed[_Swap]](), list[RecordedCall]()
    for call, action in actions:
        hidden = action.operation in ("write", "swap") and action.new and action.new not in seen
        # An unknown write that nobody saw matters only as the reason why a comparison failed.
        if hidden and call.end is None and (last_refusal is None or last_refusal < call.start):
            continue
        placed = action._replace(new=_Unseen.VALUE) if hidden else action
        timed.append(Timed(placed, call.start, call.end))
        sources.append(call)
    outcome = linearize(_CASRegister(), timed, budget=budget)
    return None if outcome.verdict == "ok" else explain(outcome, sources)


def _action(call: RecordedCall) -> _Swap:
    match call.operation:
        case "read":
            return _Swap("read", call.result)
        case "increment":
            return _Swap("increment", new=call.result)
        case "compare_and_set":
            return _Swap("refused" if call.result is False else "swap", *members(call.argument))
        case _:
            return _Swap("write", new=call.argument)  # a deletion writes None


def _never_written(actions: Sequence[tuple[RecordedCall, _Swap]]) -> Objection | None:
    written = {action.new for _, action in actions if action.operation != "refused"}
    any_number = any(action == _Swap("increment") for _, action in actions)
    for call, (operation, value, _) in actions:
        found = call.end is not None and operation in ("read", "swap") and value is not None
        if found and value not in written and not (any_number and isinstance(value, int)):
            return violation(f"nobody wrote {show(value)}", call)
    return None
