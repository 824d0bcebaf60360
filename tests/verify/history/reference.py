"""WireState specifications of the objects, and histories drawn from them."""

from attrs import evolve

from rla.verify.history.call import RecordedCall
from rla.verify.history.search import Model, Timed

LINEARIZABLE = ["MaxRegister", "GrowSet", "AbortFlag", "Counter", "Register", "Snapshot"]
QUERIES = {"read", "check", "snapshot"}


class WireState(Model):
    """An object's sequential specification, with no hints for the search."""

    def __init__(self, kind):
        self.kind = kind

    def initial(self):
        states = {"GrowSet": (), "AbortFlag": False, "Counter": 0, "Snapshot": (None, None, None)}
        return states.get(self.kind)

    def step(self, state, action):
        operation, argument, result = action
        match self.kind, operation:
            case _, "read" | "check" | "snapshot":
                return [state] if state == result else []
            case "MaxRegister", _:
                return [argument if state is None else max(state, argument)]
            case "GrowSet", _:
                added = [argument] if operation == "add" else argument
                return [tuple(sorted({*state, *added}))]
            case "AbortFlag", _:
                return [True]
            case "Counter", _:
                return [state + argument]
            case "Register", _:
                return [argument]
            case "Snapshot", _:
                return [tuple(argument[1] if i == argument[0] else v for i, v in enumerate(state))]


def timed(history):
    return [Timed((c.operation, c.argument, c.result), c.start, c.end) for c in history]


def by_definition(model, calls, state):
    """Try every order, with no memo and no pruning."""
    ends = [call.end for call in calls if call.end is not None]
    return not ends or any(
        by_definition(model, calls[:i] + calls[i + 1 :], after)
        for i, call in enumerate(calls)
        if call.start <= min(ends)
        for after in model.step(state, call.action)
    )


def invocation(rng, kind, values):
    def value():
        return rng.randrange(values)

    if rng.random() < 0.5:
        return {"AbortFlag": "check", "Snapshot": "snapshot"}.get(kind, "read"), None
    match kind:
        case "GrowSet" if rng.random() < 0.5:
            return "update", tuple(value() for _ in range(rng.randrange(4)))
        case "GrowSet":
            return "add", value()
        case "AbortFlag":
            return "abort", None
        case "Counter":
            return "add", rng.choice([-2, -1, 1, 2, 3])
        case "Register" if rng.random() < 0.15:
            return "clear", None
        case "Snapshot":
            return "update", (rng.randrange(3), value())
    return "write", value()


def call_times(rng, size, callers, unknown, span):
    """For each call: when it takes effect, its caller, its start, and its end if that is known."""
    free, plan = [0] * callers, []
    for _ in range(size):
        caller = free.index(min(free))
        start = free[caller] + rng.randrange(2)
        end = free[caller] = start + rng.randrange(span)
        lost = rng.random() < unknown
        moment = rng.uniform(start, end + 2 * span * lost)
        plan.append((moment, f"c{caller}", start, None if lost else end))
    return plan


def correct_history(rng, kind, size, *, callers=3, unknown=0.2, values=4, names=1, span=4):
    """Each call takes effect at a moment within it; half of the unknown ones never do."""
    model, plan = WireState(kind), call_times(rng, size, callers, unknown, span)
    states, history = {}, []
    for _, caller, start, end in sorted(plan, key=lambda entry: entry[0]):
        name = f"{kind}{rng.randrange(names)}"
        state = states.get(name, model.initial())
        operation, argument = invocation(rng, kind, values)
        result = state if operation in QUERIES and end is not None else None
        if operation not in QUERIES and (end is not None or rng.random() < 0.5):
            [states[name]] = model.step(state, (operation, argument, None))
        history.append(RecordedCall(caller, name, kind, operation, argument, result, start, end))
    return history


def disturbed(rng, history):
    """Move a call or two in time, drop them or swap results, which may or may not do harm."""
    history = list(history)
    horizon = max(call.start for call in history) + 2
    for _ in range(rng.randint(1, 2)):
        call = history.pop(rng.randrange(len(history)))
        roll = rng.random()
        if roll < 0.4 and call.end is not None:
            peers = [c for c in history if c.operation == call.operation and c.end is not None]
            history.append(evolve(call, result=rng.choice([call, *peers]).result))
        elif roll < 0.85:
            start = rng.randrange(horizon)
            end = None if call.end is None else start + rng.randrange(3)
            history.append(evolve(call, start=start, end=end))
    return history
