"""Connecting by name while the resolver is slow or down. No real resolver is ever asked."""

import socket
import threading

import pytest
import trio
from attrs import evolve

from rla.core.cluster import split_address
from rla.transports.net.liveness import Timings
from rla.transports.net.resolver import Resolver
from rla.transports.trio.loop import TrioLoop
from rla.transports.tuning import Tuning
from tests.transports.certificates import issue
from tests.transports.clients import CLIENTS, connect_with
from tests.transports.loopback import PATIENCE, site, until

QUICK = Timings(handshake=0.2, redial=0.01, fresh_lookup=0.02)
PATIENT = evolve(QUICK, fresh_lookup=PATIENCE)


class NameServer:
    """Stands in for the C library's resolver. It answers only while `up` is set."""

    def __init__(self):
        self.answer, self.asked, self.up = "127.0.0.1", [], threading.Event()
        self._numeric = socket.getaddrinfo
        self.up.set()

    def getaddrinfo(self, host, port, family=0, type=0, proto=0, flags=0):
        if not flags & socket.AI_NUMERICHOST:
            self.asked.append(host)
            self.up.wait(PATIENCE)
            if isinstance(host := self.answer, Exception):
                raise host
            if isinstance(host, list):
                return [self._numeric(ip, port, family, type)[0] for ip in host]
        return self._numeric(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)


@pytest.fixture(params=CLIENTS)
def connect(request):
    return connect_with(request.param, Tuning(timings=QUICK))


@pytest.fixture
def dns(monkeypatch):
    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    yield server
    server.up.set()
    for thread in threading.enumerate():
        if thread.name == "rla look-up":  # or the next test would share it
            thread.join()


class Asker:
    """A `Resolver` to await."""

    def __init__(self, nursery):
        self._resolver = Resolver(TrioLoop(nursery))

    async def resolve(self, host, timings):
        answers, answered = [], trio.Event()
        self._resolver.resolve(host, timings, lambda found: answers.append(found) or answered.set())
        await answered.wait()
        if isinstance(answers[0], OSError):
            raise answers[0]
        return answers[0]


def named(address, host="db.test"):
    return f"{host}:{split_address(address)[1]}"


async def test_clients_share_one_look_up_that_takes_longer_than_a_handshake_may(
    connect, tmp_path, dns
):
    dns.up.clear()
    async with site(tmp_path, 1) as here:
        seeds = [named(here.members[0])]
        async with connect(seeds) as one, connect(seeds) as other:
            await trio.sleep(2 * QUICK.handshake)  # the resolver's delay
            assert len(dns.asked) == 1
            dns.up.set()
            assert len(await one.members()) == len(await other.members()) == 1


async def test_stuck_look_ups_hold_up_no_numeric_address_and_no_thread(connect, tmp_path, dns):
    dns.up.clear()
    pool = trio.to_thread.current_default_thread_limiter()
    async with site(tmp_path, 1) as here:
        names = [named(here.members[0], f"db{n}.test") for n in range(3)]
        async with connect([*names, *here.members]) as client:
            assert len(await client.members()) == 1
            await until(lambda: len(dns.asked) == 3)
            assert pool.borrowed_tokens == 0


async def test_the_last_good_answer_serves_until_a_slow_one_replaces_it(dns, nursery):
    resolver = Asker(nursery)
    assert await resolver.resolve("db.test", QUICK) == ["127.0.0.1"]
    dns.up.clear()
    dns.answer = "127.0.0.2"
    for _ in range(3):
        assert await resolver.resolve("db.test", QUICK) == ["127.0.0.1"]
    dns.up.set()
    assert await Asker(nursery).resolve("db.test", QUICK) == ["127.0.0.2"]  # it shares that look-up
    assert len(dns.asked) == 2
    dns.up.clear()
    assert await resolver.resolve("db.test", QUICK) == ["127.0.0.2"]


async def test_a_failure_keeps_the_last_good_answer_unless_the_name_is_gone(dns, nursery):
    resolver = Asker(nursery)
    await resolver.resolve("db.test", PATIENT)
    for failure in (socket.gaierror(socket.EAI_AGAIN, "down"), RuntimeError("no thread")):
        dns.answer = failure
        assert await resolver.resolve("db.test", PATIENT) == ["127.0.0.1"]
    dns.answer = socket.gaierror(socket.EAI_NONAME, "gone")
    with pytest.raises(socket.gaierror, match="gone"):
        await resolver.resolve("db.test", PATIENT)


async def test_a_look_up_that_outlasts_its_deadline_is_not_made_twice(dns, nursery):
    dns.up.clear()
    for _ in range(3):
        with pytest.raises(socket.gaierror, match="no answer from the resolver"):
            await Asker(nursery).resolve("db.test", Timings(lookup=0.02))
    await until(lambda: dns.asked)
    assert len(dns.asked) == 1


async def test_each_of_a_hosts_addresses_is_tried(connect, tmp_path, dns):
    dns.answer = ["127.0.0.2", "127.0.0.1"]
    async with site(tmp_path, 1) as here:
        here.ports.take("127.0.0.2", split_address(here.members[0])[1])
        async with connect([named(here.members[0])]) as client:
            assert len(await client.members()) == 1


async def test_a_final_dot_goes_to_the_resolver_and_not_to_tls(connect, tmp_path, dns):
    tls = issue(tmp_path / "tls", "db.test")
    async with site(tmp_path) as here:
        address = named(await here.start(tls=tls), "db.test.")
        async with connect([address], tls=tls) as client:
            assert [member.address for member in await client.init([address])] == [address]
    assert set(dns.asked) == {b"db.test."}
