"""The objects that have properties instead of a sequential specification.

The paper states each property of a whole execution. Every prefix of an execution is one too, so a
result may rest only on calls that had started when it was returned. A call of unknown outcome
counts as an input and has no output.
"""

from collections.abc import Sequence
from math import inf

from rla.verify.history.call import RecordedCall, members
from rla.verify.history.objection import Objection, violation
from rla.verify.history.value import Value, show


def check_conflict_detector(calls: Sequence[RecordedCall]) -> Objection | None:
    contested = _contested_from(calls)
    for call in calls:
        if call.result is True and call.deadline < contested:
            return violation("a conflict was reported while all inputs were the same", call)
    clear = [call for call in calls if call.result is False]
    for call in clear:
        if call.argument != clear[0].argument:
            return violation("two different inputs both met no conflict", clear[0], call)
    return None


def check_commit_adopt(calls: Sequence[RecordedCall]) -> Objection | None:
    outputs = [(call, members(call.result)[1]) for call in calls if call.end is not None]
    if objection := _validity(calls, outputs):
        return objection
    contested = _contested_from(calls)
    commit = next((output for output in outputs if _commits(output[0])), None)
    for call, value in outputs:
        if not _commits(call) and call.deadline < contested:
            return violation("convergence: adopted while all inputs were the same", call)
        if commit is not None and value != commit[1]:
            reason = f"agreement: {show(commit[1])} was committed, yet {show(value)} was returned"
            return violation(reason, commit[0], call)
    return None


def check_safe_agreement(calls: Sequence[RecordedCall]) -> Objection | None:
    outputs = [(call, call.result) for call in calls if call.result is not None]
    if objection := _validity(calls, outputs):
        return objection
    for call, value in outputs:
        if value != outputs[0][1]:
            return violation("agreement: two different values were decided", outputs[0][0], call)
    opening = _until_first_lull(calls)
    if all(call.end is not None and call.result is None for call in opening):
        return violation("non-triviality: every participant returned, none with a value", *opening)
    return None


def _commits(call: RecordedCall) -> bool:
    return members(call.result)[0] == "commit"


def _validity(
    calls: Sequence[RecordedCall], outputs: Sequence[tuple[RecordedCall, Value]]
) -> Objection | None:
    first_proposed = {call.argument: call.start for call in reversed(calls)}
    for call, value in outputs:
        if call.deadline < first_proposed.get(value, inf):
            return violation(f"validity: nobody had proposed {show(value)}", call)
    return None


def _contested_from(calls: Sequence[RecordedCall]) -> float:
    """When the first call with a second, different input started."""
    return next((call.start for call in calls if call.argument != calls[0].argument), inf)


def _until_first_lull(calls: Sequence[RecordedCall]) -> Sequence[RecordedCall]:
    """The shortest prefix in which everyone returned, or all calls if there is none."""
    busy_until = calls[0].deadline
    for count, call in enumerate(calls):
        if busy_until < call.start:
            return calls[:count]
        busy_until = max(busy_until, call.deadline)
    return calls
