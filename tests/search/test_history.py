"""The properties, on histories small enough to judge by eye."""

import pytest

from tests.search.history import Call, History, Invoked, Returned, Violation

X, Y = (Call(f"add {each}", "s", frozenset(each)) for each in "xy")
READ, OTHER = Call("read", "s"), Call("other read", "s")


def learns(call, facts):
    return Returned(call, frozenset(facts))


def done(call):
    return Invoked(call), Returned(call, None)


@pytest.mark.parametrize("facts", ["", "x", "y", "xy"])
def test_a_read_may_see_any_of_the_updates_under_way(facts):
    events = Invoked(X), Invoked(Y), Invoked(READ), learns(READ, facts)
    assert History().after(events).results == {"read": frozenset(facts)}


@pytest.mark.parametrize(
    ("events", "symptom"),
    [
        ([Invoked(READ), learns(READ, "x")], "no order"),
        ([Invoked(X), learns(X, "")], "missing add x"),
        ([*done(X), Invoked(READ), learns(READ, "")], "missing add x"),
        ([Invoked(READ), *done(X), *done(Y), learns(READ, "y")], "no order"),
        ([Invoked(X), Invoked(READ), learns(READ, "x"), Returned(X, None, True)], "no order"),
        (
            [Invoked(X), Invoked(READ), learns(READ, "x"), Invoked(OTHER), learns(OTHER, "")],
            "missing read",
        ),
        ([Invoked(X), Invoked(Y), learns(X, "x"), learns(Y, "y")], "Consistency"),
    ],
)
def test_a_wrong_history_is_refused(events, symptom):
    with pytest.raises(Violation, match=symptom):
        History().after(events)
