"""Transports that each break one sentence of the contract, and what `check_transport` says."""

from contextlib import asynccontextmanager

import pytest
import trio
from attrs import evolve

from rla.core.cluster import Cancelled, Elapsed, SetTimer, Submitted, Synced
from rla.transports import Driver
from rla.transports.conformance import CHECKS, Nonconformance
from tests.transports.toy import Process, Toy, check_toy


def with_driver(driver):
    return type(driver.__name__, (Process,), {"driver_class": driver})


def altering(kind, alter):
    """`alter` takes each event of that kind, and gives the events to deliver in its place."""

    class Altering(Driver):
        def step(self, event):
            for each in alter(event) if isinstance(event, kind) else [event]:
                super().step(each)

    return with_driver(Altering)


def timing(set_timer):
    """`set_timer` takes a driver, an effect, and a function that delivers its `Elapsed`."""

    class Timing(Driver):
        def perform(self, effects):
            for effect in effects:
                if isinstance(effect, SetTimer):
                    set_timer(self, effect, lambda e=effect: self.elapse(e.timer))
                else:
                    super().perform([effect])

        def elapse(self, timer):
            self.step(Elapsed(timer, self._now()))

    return with_driver(Timing)


def later_replaces_earlier(driver, effect, elapse):
    latest = vars(driver).setdefault("latest", {})
    latest[effect.timer] = elapse
    driver._later(effect.delay, lambda: latest[effect.timer] is elapse and elapse())


def earlier_blocks_later(driver, effect, elapse):
    running = vars(driver).setdefault("running", set())
    if effect.timer not in running:
        running.add(effect.timer)
        driver._later(effect.delay, lambda: running.remove(effect.timer) or elapse())


def too_soon(driver, effect, elapse):
    driver._later(effect.delay / 2, elapse)


def shifted(seconds):
    return altering(Elapsed, lambda event: [evolve(event, now=event.now + seconds)])


class Milliseconds(Process):
    def now(self):
        return 1000 * super().now()

    driver_class = timing(lambda driver, e, elapse: driver._later(e.delay, elapse)).driver_class


class SubmitsAtTheLastTimer(Driver):
    last = None

    def step(self, event):
        if isinstance(event, Elapsed):
            self.last = event.now
        is_stale = isinstance(event, Submitted) and self.last
        super().step(evolve(event, now=self.last) if is_stale else event)


class CancelsOnlyWhatItSubmitted(Driver):
    seen = frozenset()

    def step(self, event):
        if isinstance(event, Submitted):
            self.seen |= {number for number, _ in event.calls}
        if isinstance(event, Cancelled):
            event = Cancelled(tuple(pair for pair in event.calls if pair[0] in self.seen))
        super().step(event)


class ReusesNumbers(Driver):
    async def submit(self, call):
        self._calls.numbers = iter([max(self._calls.waiting, default=0) + 1])
        return await super().submit(call)


def with_entropy(entropy):
    return type("Entropy", (Process,), {"entropy": entropy})


CONSTANT = with_entropy(lambda _: 0x9E3779B97F4A7C15F39CC0605CEDC834)
SHORT = with_entropy(lambda process: process.toy.random.getrandbits(80))
HALF_FIXED = with_entropy(lambda process: process.toy.random.getrandbits(64) << 64)
BY_ADDRESS = with_entropy(lambda process: int.from_bytes(process.address.encode()) << 64)


class HidesFailedDials(Process):
    def unreachable(self, address):
        pass


class HidesEndedConnections(Process):
    def ended(self, source):
        pass


class HidesEveryDisconnection(HidesFailedDials, HidesEndedConnections):
    pass


class IgnoresProtocolErrors(Process):
    def refuse(self, source):
        pass


class StopsAtAProtocolError(Process):
    def refuse(self, source):
        self.hang_up(source)
        self.driver.close()


class StartsAfreshAtAProtocolError(Process):
    def refuse(self, source):
        self.hang_up(source)
        self.driver.state, effects = self.driver.state.start("new", entropy=self.entropy())
        self.driver.perform(effects)


class WritesBackwards(Process):
    def write(self, batch):
        self.disk += reversed(batch)
        self.driver.step(Synced(batch[-1].version))


class SyncsWhatStillWaits(Process):
    def write(self, batch):
        self.disk += batch
        self.driver.step(Synced([*batch, *self.unsynced][-1].version))


class TakesOneConnectionForAnother(Process):
    def send(self, send):
        accepted = [name for name in self.links if isinstance(name, int)]
        is_reply = isinstance(send.to, int) and accepted
        super().send(evolve(send, to=accepted[-1]) if is_reply else send)


BREACHES = {  # by the check that finds them: the side that is broken, how, and what is said
    "timers": {
        "a later timer replaces an earlier": (
            "client",
            timing(later_replaces_earlier),
            "one replaced another",
        ),
        "an earlier timer blocks a later": (
            "client",
            timing(earlier_blocks_later),
            "or was dropped",
        ),
    },
    "clock": {
        "timers go off early": ("client", timing(too_soon), "went off early"),
        "timers go off twice": (
            "client",
            altering(Elapsed, lambda event: [event] * (1 + (event.timer == "alarm"))),
            "early or twice",
        ),
        "the timers' clock is far ahead": ("client", shifted(1e9), "different clocks"),
        "the timers' clock is a little ahead": ("client", shifted(0.1), "different clocks"),
        "the timers' clock is far behind": ("client", shifted(-1e9), "different clocks"),
        "the timers' clock is a little behind": ("client", shifted(-0.04), "different clocks"),
        "calls have a stale time": ("client", with_driver(SubmitsAtTheLastTimer), "long past"),
        "a client counts milliseconds": ("client", Milliseconds, "not count seconds"),
    },
    "repair": {
        "a replica counts milliseconds": ("replica", Milliseconds, "not count seconds"),
    },
    "concurrent_calls": {
        "numbers are used again": ("client", with_driver(ReusesNumbers), "number of an earlier"),
        "replies go to the last connection": ("replica", TakesOneConnectionForAnother, "no answer"),
    },
    "entropy": {
        "clients share entropy": ("client", CONSTANT, "two clients .* same entropy"),
        "entropy is short": ("client", SHORT, "fewer than 128"),
        "half of the entropy is fixed": ("client", HALF_FIXED, "fewer than 128"),
        "replicas share entropy": ("replica", CONSTANT, "two replicas .* same entropy"),
        "a replica keeps its entropy": ("replica", BY_ADDRESS, "its old entropy"),
    },
    "disconnection": {
        "a client is never Disconnected": (
            "client",
            HidesEveryDisconnection,
            "a client .* no Disconnected",
        ),
        "a replica is never Disconnected": (
            "replica",
            HidesEveryDisconnection,
            "a replica .* no Disconnected",
        ),
    },
    "protocol_errors": {
        "only failed dials are reported": (
            "client",
            HidesEndedConnections,
            "ended with no Disconnected",
        ),
        "a client ignores ProtocolError": (
            "client",
            IgnoresProtocolErrors,
            "a client did not close",
        ),
        "a replica ignores ProtocolError": (
            "replica",
            IgnoresProtocolErrors,
            "a replica did not close",
        ),
        "a replica stops at ProtocolError": (
            "replica",
            StopsAtAProtocolError,
            "stopped the replica",
        ),
        "a replica forgets at ProtocolError": (
            "replica",
            StartsAfreshAtAProtocolError,
            "lost its state",
        ),
    },
    "durability": {
        "stores are out of order": ("replica", WritesBackwards, "out of order"),
        "Synced runs ahead": ("replica", SyncsWhatStillWaits, "Synced too soon"),
    },
    "cancellation": {
        "only submitted calls are Cancelled": (
            "client",
            with_driver(CancelsOnlyWhatItSubmitted),
            "already cancelled",
        ),
    },
}


@pytest.mark.parametrize("check", CHECKS)
def test_the_unbroken_transport_conforms(check):
    check_toy([check])


@pytest.mark.parametrize(("check", "breach"), [(c, b) for c in BREACHES for b in BREACHES[c]])
def test_a_breach_is_found_and_named(check, breach):
    side, process, words = BREACHES[check][breach]
    with pytest.raises(Nonconformance, match=f"^{check} failed: .*{words}.*It checks that"):
        check_toy([check], **{side: process})


def test_a_breach_is_named_through_the_task_groups_that_wrap_it(monkeypatch):
    connect = Toy.connect

    @asynccontextmanager
    async def in_a_nursery(*arguments, **options):
        async with trio.open_nursery(), connect(*arguments, **options) as client:
            yield client

    monkeypatch.setattr(Toy, "connect", in_a_nursery)
    with pytest.raises(Nonconformance, match=r"^clock failed: Submitted and Elapsed"):
        check_toy(["clock"], client=shifted(1))
