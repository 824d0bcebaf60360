"""Deletion, maps and compare-and-set by their definitions, and histories drawn from those."""

from itertools import product
from math import inf

from attrs import evolve

from rla.verify.history.call import RecordedCall
from tests.verify.history import reference

REPEATING = ["MaxRegister", "GrowSet", "AbortFlag", "Counter"]
DELETABLE = [*reference.LINEARIZABLE, "Map", "CASRegister"]


def empty(kind):
    return {} if kind == "Map" else reference.WireState(kind).initial()


def outcomes(state, call):
    """Each (result, next state). A map's state gives each key's value and the call that set it."""
    argument = call.argument
    match call.kind, call.operation:
        case kind, "delete_name":
            return [(None, empty(kind))]
        case "Map", "get":
            return [(state.get(argument, [None])[0], state)]
        case "Map", "read":
            return [(tuple(sorted((k, v) for k, (v, _) in state.items() if v is not None)), state)]
        case "Map", "delete":
            return [(None, {**state, argument: (None, call)})]
        case "Map", "update":
            choices = [[(key, (value, call))] for key, value in argument]
            for choice, (key, _) in zip(choices, argument, strict=True):
                if len(argument) > 1 and key in state and state[key][1].overlaps(call):
                    choice.append((key, state[key]))
            return [(None, state | dict(choice)) for choice in product(*choices)]
        case "Map", _:
            return [(None, {**state, argument[0]: (argument[1], call)})]
        case _, "read" | "check" | "snapshot":
            return [(state, state)]
        case _, "compare_and_set":
            return [(True, argument[1]) if state == argument[0] else (False, state)]
        case _, "increment":
            return [((state or 0) + 1,) * 2]
        case "CASRegister", _:
            return [(None, argument)]
    [after] = reference.WireState(call.kind).step(state, (call.operation, argument, None))
    return [(None, after)]


def expiring(state):
    """The key, the write and the two times of each entry that may vanish."""
    for key, (value, call) in state.items() if isinstance(state, dict) else ():
        if value is not None and call.operation == "set_expiring" and call.argument[2] is not None:
            yield key, call, *call.argument[2:]


def sees_too_late(state, call):
    return any(
        latest is not None and latest < call.start
        for key, _, _, latest in expiring(state)
        if call.operation == "read" or (call.operation, call.argument) == ("get", key)
    )


def legal(waiting, state, now=-inf, applied=(), revived=()):
    """Try every order. `applied` updates become `revived`, free to apply again, at a deletion."""
    horizon = min((call.deadline for call in waiting), default=inf)
    if horizon == inf:
        return True
    for key, call, earliest, _ in expiring(state):
        if earliest <= horizon and legal(waiting, {**state, key: (None, call)}):
            return True
    for i, call in enumerate([*waiting, *revived]):
        if call.start > horizon or call.deadline < now or sees_too_late(state, call):
            continue
        rest = waiting[:i] + waiting[i + 1 :]
        done, again = applied, [c for j, c in enumerate(revived, len(waiting)) if j != i]
        if call.operation == "delete_name":
            done, again = (), [*again, *applied]
        elif call.kind in REPEATING and call.operation not in reference.QUERIES:
            done = (*applied, call)
        for result, after in outcomes(state, call):
            fits = call.end is None or result == call.result
            if fits and legal(rest, after, max(now, call.start), done, again):
                return True
    return False


def invocation(rng, kind, state, start, values, keys, deletions):
    key, value, roll = rng.randrange(keys), rng.randrange(values), rng.random()
    if rng.random() < deletions:
        return "delete_name", None
    if kind == "Map":
        earliest = start + rng.randrange(5)
        several = tuple((k, rng.randrange(values)) for k in rng.sample(range(keys), 2))
        return rng.choice(
            [("get", key), ("read", None), ("update", several)] * 2
            + [("set", (key, value)), ("delete", key)]
            + [("set_expiring", (key, value, earliest, earliest + 2 if roll < 0.5 else None))]
        )
    if kind == "CASRegister" and roll < 0.6:
        expected = rng.choice([state, state, None, rng.randrange(values)])
        return ("increment", None) if roll < 0.2 else ("compare_and_set", (expected, value))
    return reference.invocation(rng, kind, values)


def correct_history(rng, kind, size, *, callers, unknown, values, span=4, keys=2, deletions=0.2):
    """Each call takes effect at a moment within it; half of the unknown ones never do."""
    times = reference.call_times(rng, size, callers, unknown, span)
    plan = [(moment, f"c{n}", start, end) for n, (moment, _, start, end) in enumerate(times)]
    state, history = empty(kind), []
    for moment, caller, start, end in sorted(plan):
        for key, write, earliest, latest in list(expiring(state)):
            if earliest <= moment and (rng.random() < 0.3 or (latest or inf) <= moment):
                state = {**state, key: (None, write)}
        operation, argument = invocation(rng, kind, state, start, values, keys, deletions)
        call = RecordedCall(caller, "x", kind, operation, argument, None, start, None)
        known = end is not None
        if known and kind == "Map" and operation != "read":
            call = evolve(call, end=end)  # the state remembers a write's interval
        result, after = rng.choice(outcomes(state, call))
        if known or rng.random() < 0.5:
            state = after
        history.append(evolve(call, result=result, end=end) if known else call)
    return history
