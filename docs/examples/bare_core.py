"""The paper's `propose` with no transport at all: a plain loop carries the messages.

Two clients add to a set while a third replaces every replica. The old replicas are then switched
off, and the set is still there.
"""

import random
from collections.abc import Iterable, Set
from typing import assert_never

from rla.core import (
    Broadcast,
    Effect,
    Learn,
    Majorities,
    Message,
    Process,
    Send,
    SetOf,
    State,
    leq,
    propose,
    receive,
)

Words = Set[str]

lattice = SetOf(str)
old, new = ["r1", "r2", "r3"], ["r4", "r5", "r6"]
first = Majorities.of(*old)
start = Process.start(lattice, first)
processes = dict.fromkeys([*old, *new, "ann", "bob", "operator"], start)
in_flight: list[tuple[str, str, Message[Words, Majorities]]] = []
learnt: dict[str, State[Words, Majorities]] = {}


def perform(name: str, effects: Iterable[Effect[Words, Majorities]]) -> None:
    for effect in effects:
        match effect:
            case Send():
                in_flight.append((name, effect.to, effect.message))
            case Broadcast():
                in_flight.extend((name, to, effect.message) for to in processes if to != name)
            case Learn():
                learnt[name] = effect.state
            case _:
                assert_never(effect)


def begin(name: str, words: Words, configuration: Majorities | None = None) -> None:
    processes[name], effects = propose(processes[name], words, configuration)
    perform(name, effects)


def deliver_in_any_order(chance: random.Random) -> None:
    while in_flight:
        sender, to, message = in_flight.pop(chance.randrange(len(in_flight)))
        if to in processes:
            processes[to], effects = receive(processes[to], sender, message)
            perform(to, effects)


begin("ann", frozenset({"apple"}))
begin("bob", frozenset({"berry"}))
begin("operator", lattice.bottom, first.add(*new).remove(*old))
deliver_in_any_order(random.Random(1))

ann, bob = learnt["ann"].object, learnt["bob"].object
print("each learnt its own word:", "apple" in ann and "berry" in bob)
print("one result includes the other:", leq(lattice, ann, bob) or leq(lattice, bob, ann))

for name in old:
    del processes[name]
begin("ann", frozenset({"cherry"}))
deliver_in_any_order(random.Random(2))

print("members:", *sorted(learnt["ann"].configuration.members))
print("words:", *sorted(learnt["ann"].object))
