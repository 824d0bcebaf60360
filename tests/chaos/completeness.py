"""What a listing or a backup must hold: all that was acknowledged before it began, and not deleted.

Neither is a linearizable read. It may also hold any update that had begun before it ended, even one
that no read ever shows, so the checker of histories cannot judge it.
"""

from collections import defaultdict
from math import inf
from typing import NamedTuple

from rla.verify.history.call import CONFLICT
from rla.verify.history.value import freeze
from tests.chaos.tally import Violation

_QUERIES = ("read", "get", "entry", "snapshot")
_REMOVALS = ("clear", "delete")  # which need not create the name
_ANYTHING = object()


class Owed(NamedTuple):
    """The updates of one name that a copy must hold, and the others that it may."""

    kind: str
    certain: list
    possible: list

    def is_met_by(self, value):
        """`value` is what a query of the whole object gave."""
        certain = [call.argument for call in self.certain]
        match self.kind:
            case "MaxRegister":
                return value is not None and value >= max(certain)
            case "GrowSet":
                return set(value) >= {element for each in certain for element in _elements(each)}
            case "AbortFlag":
                return value
            case "Counter":
                sums = {sum(certain)}
                for call in self.possible:
                    sums |= {total + call.argument for total in sums}
                return value in sums
            case "Register" | "CASRegister" | "CASMap":
                return self._is_recent({None: value})
            case "Snapshot":
                return self._is_recent(dict(enumerate(value)))
            case "Map":
                return self._is_recent(dict(value))
        raise ValueError(f"no query shows the state of a {self.kind}")

    def _is_recent(self, found):
        """Each place must hold the value of a write that no certain write began after."""
        since = {}
        for call in self.certain:
            for place, _ in _writes(call):
                since[place] = max(call.start, since.get(place, -inf))
        allowed = defaultdict(set)
        for call in (*self.certain, *self.possible):
            for place, value in _writes(call):
                if call.deadline >= since.get(place, inf):
                    allowed[place].add(value)
        return all(allowed[place] & {found.get(place), _ANYTHING} for place in since)


def _elements(argument):
    return argument if isinstance(argument, tuple) else (argument,)


def _writes(call):
    """The places that a call writes, with each value that it may leave there."""
    match call.kind, call.operation, call.argument:
        case "Map", "update", pairs:
            return pairs
        case "Map", "set_expiring", (key, value, *_):
            return [(key, value), (key, None)]
        case "Map", "delete", key:
            return [(key, None)]
        case "Map" | "Snapshot", _, pair:
            return [pair]
        case "CASMap", "set", (value, _):
            return [(None, value)]
        case _, "increment", _:
            return [(None, _ANYTHING if call.end is None else call.result)]
        case _, "compare_and_set", (_, new):
            return [(None, new)]
    return [(None, call.argument)]


def _is_update(call):
    if call.operation == "compare_and_set":
        return call.result is not False
    if call.kind == "CASMap" and call.result == CONFLICT:
        return False
    return call.operation not in _QUERIES and (call.kind, call.operation) != ("AbortFlag", "check")


def owed(history, start, end):
    """By name, what is owed by a copy that was made from `start` to `end`."""
    updates, deletions = defaultdict(list), defaultdict(list)
    for call in history:
        if call.start <= end and _is_update(call):
            (deletions if call.operation == "delete_name" else updates)[call.name].append(call)
    debts = {}
    for name, calls in updates.items():
        safe_from = max((call.deadline for call in deletions[name]), default=-inf)
        done = [call.start for call in deletions[name] if call.deadline < start]
        debt, gone_until = Owed(calls[0].kind, [], []), max(done, default=-inf)
        for call in calls:
            if safe_from < call.start and call.deadline < start:
                debt.certain.append(call)
            elif call.deadline >= gone_until:
                debt.possible.append(call)
        if any(call.operation not in _REMOVALS for call in debt.certain):
            debts[name] = debt
    return debts


def check_names(what, label, owed_names, found):
    if missing := sorted(set(owed_names) - set(found)):
        details = f"{label} lacks {len(missing)} of {len(owed_names)}, such as {missing[:5]}"
        yield Violation(f"a {what} lacks names", details)


def check_values(label, debts, values):
    short = [name for name, value in values.items() if not debts[name].is_met_by(freeze(value))]
    if short:
        calls = "; ".join(map(str, debts[short[0]].certain[-5:]))
        details = f"{label}, in {len(short)} names: {short[0]} has {values[short[0]]} after {calls}"
        yield Violation("a backup lacks updates", details)


def check_tokens(label, before, after):
    for name, token in before.items():
        if after[name] <= token:
            details = (
                f"{name} gave {token} before {label}, and {after[name]} once that was restored"
            )
            yield Violation("a token did not rise after a restore", details)
