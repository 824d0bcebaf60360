"""A connection that is dead is replaced, and one that is only slow is kept."""

import socket
import time
from itertools import count, pairwise

import pytest
import trio
from attrs import evolve

from rla.adt import Register
from rla.core.cluster import Disconnected, Received, Receiving, Send, split_address
from rla.core.cluster.protocol.messages import Hello, Watch
from rla.transports import encode
from rla.transports.net.liveness import Timings
from rla.transports.net.network import Network
from rla.transports.tuning import Tuning
from tests.transports.certificates import issue
from tests.transports.clients import connect_with, every_client, loop_of
from tests.transports.forwarder import Forwarder, behind_forwarders
from tests.transports.loopback import Peer, dial, listen, site, until

QUICK = Timings(tick=0.02, trial_after=0.16, trial_pause=0.1, redial=0.02)
TUNING = Tuning(timings=QUICK)
HELLO = Hello(1, None)


def message_of(size):
    return Watch("a", (("x" * size, 0),))


@pytest.fixture(params=["trio", "asyncio", "uvloop", "poller"])
def kind(request):
    """Of the loop that the dialling end runs on."""
    return request.param


class End:
    """A `Network` with no state machine. It records its events, and answers as a replica would."""

    def __init__(self, here, kind="trio", *, answers=(Received, Receiving)):
        self.here, self.events, self.excess, self._answers = here, [], int, answers
        self._loop = here.stack.enter_context(loop_of(kind, here.nursery))
        self.network = Network(
            self._loop, self._deliver, None, excess=lambda: self.excess(), tuning=TUNING
        )
        self._on_loop = (lambda action: action()) if kind == "trio" else self._loop.from_thread
        here.stack.callback(self._on_loop, self.network.close)

    def send(self, to, message):
        self._on_loop(lambda: self.network.send(Send(to, message)))

    def _deliver(self, event):
        self.events.append(event)
        if isinstance(event.source, int) and isinstance(event, self._answers):
            self.network.send(Send(event.source, HELLO))

    def seen(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    async def listen(self):
        address = self.here.ports.take()
        listener = self.here.ports.enter_context(socket.create_server(split_address(address)))
        self.network.listen(listener)
        return address

    def keep_greeting(self, address):
        async def beat():
            while True:
                self.send(address, HELLO)
                await trio.sleep(QUICK.trial_after / 4)

        self.here.nursery.start_soon(beat)

    async def hear(self, count=1):
        """Wait for so many further messages."""
        wanted = len(self.seen(Received)) + count
        await until(lambda: len(self.seen(Received)) >= wanted)


@pytest.mark.parametrize(("reading", "secure"), [(True, False), (False, False), (True, True)])
@every_client
async def test_a_call_outlasts_a_firewall_that_forgets(client_kind, tmp_path, reading, secure):
    connect = connect_with(client_kind, TUNING)
    tls = issue(tmp_path / "tls") if secure else None
    async with site(tmp_path, tuning=TUNING) as here:
        forwarders = await behind_forwarders(here, 3, tls)
        addresses = [forwarder.address for forwarder in forwarders]
        async with connect(addresses, tls=tls) as client:
            await client.init(addresses)
            await (register := Register(client, "r", str)).write("before")
            for forwarder in forwarders:
                forwarder.forget(reading=reading)
            await register.write("after")
            assert await register.read() == "after"


@pytest.mark.parametrize("reading", [True, False])
async def test_a_connection_that_is_forgotten_during_a_long_write_is_replaced(
    tmp_path, kind, reading
):
    async with site(tmp_path, tuning=TUNING) as here:
        client, forwarder = End(here, kind), await Forwarder.start(here, await End(here).listen())
        client.keep_greeting(forwarder.address)
        await client.hear()
        forwarder.forget(reading=reading)
        client.send(forwarder.address, message_of(8 << 20))
        await until(lambda: client.seen(Disconnected))
        await client.hear()
        assert client.seen(Disconnected) == [Disconnected(forwarder.address, "no answer")]


async def test_a_trial_that_is_lost_too_is_made_again(tmp_path, kind):
    async with site(tmp_path, tuning=TUNING) as here:
        client, forwarder = End(here, kind), await Forwarder.start(here, await End(here).listen())
        client.network.timings = evolve(QUICK, handshake=0.3)
        client.keep_greeting(forwarder.address)
        for connections in (1, 2):
            await until(lambda: forwarder.connections >= connections)  # noqa: B023
            forwarder.forget(reading=True)
        await until(lambda: client.seen(Disconnected))
        await client.hear()
        assert forwarder.connections >= 4


async def test_a_busy_replica_keeps_its_connection_though_it_answers_the_trial_first(
    tmp_path, kind
):
    peers = []

    async def busy(stream):
        peers.append(Peer(stream))
        await trio.sleep_forever()

    async with site(tmp_path, tuning=TUNING) as here:
        await listen(here.nursery, address := here.ports.take(), busy)
        (client := End(here, kind)).keep_greeting(address)
        await until(lambda: len(peers) == 2)
        first, trial = peers
        assert await trial.receive() == Hello(0, None)
        assert await trial.ask(HELLO) == Hello(0, None)  # and now it is busy again
        await first.send(HELLO)
        assert await trial.receive() is None
        assert client.events == [Received(address, HELLO)]


@pytest.mark.parametrize("who", ["replica", "caller"])
async def test_a_disk_that_is_behind_costs_no_connection(tmp_path, who):
    async with site(tmp_path, tuning=TUNING) as here:
        ends = {"replica": End(here), "caller": (caller := End(here))}
        caller.keep_greeting(await ends["replica"].listen())
        await caller.hear()
        ends[who].excess, sent = count().__next__, caller.network.bytes_sent
        await until(lambda: caller.network.bytes_sent > sent + 12 * len(encode(HELLO)))
        assert ends[who].network.paused
        ends[who].excess = int
        ends[who].network.resume()
        await caller.hear(12)
        assert not caller.seen(Disconnected)


async def test_a_process_that_was_suspended_keeps_its_connections(tmp_path):
    async with site(tmp_path, tuning=TUNING) as here:
        client, replica = End(here), End(here)
        client.network.timings = evolve(QUICK, silence=0.3, idle=0.3)
        client.keep_greeting(address := await replica.listen())
        await client.hear()
        client.send(address, HELLO)
        time.sleep(0.4)  # the suspension
        await client.hear(4)
        assert not client.seen(Disconnected)
        assert {event.source for event in replica.events} == {1}


@pytest.mark.parametrize("answers", [Received, (Received, Receiving)], ids=["quiet", "answering"])
async def test_a_slow_upload_is_not_cut(tmp_path, kind, answers):
    # Without answers, only the bytes that leave show progress, and the buffers must drain in time.
    size, rate = (4 << 20, 5 << 20) if answers is Received else (60_000, 80_000)
    async with site(tmp_path, tuning=TUNING) as here:
        client, replica = End(here, kind), End(here, answers=answers)
        forwarder = await Forwarder.start(here, await replica.listen())
        client.network.timings = evolve(QUICK, trial_after=0.3)
        forwarder.rate = rate
        client.send(forwarder.address, large := message_of(size))
        client.keep_greeting(forwarder.address)
        await until(lambda: Received(1, large) in replica.events or client.seen(Disconnected))
        assert not client.seen(Disconnected)
        assert forwarder.carried["up"] < 1.1 * size


async def test_a_slow_download_is_not_cut_and_is_reported(tmp_path, kind):
    async with site(tmp_path, tuning=TUNING) as here:
        client, replica = End(here, kind), End(here)
        forwarder = await Forwarder.start(here, await replica.listen())
        client.keep_greeting(forwarder.address)
        await client.hear()
        forwarder.rate = 3 << 20
        replica.send(1, large := message_of(2 << 20))
        await until(lambda: Received(forwarder.address, large) in client.events)
        assert set(client.seen(Receiving)) == {Receiving(forwarder.address)}
        assert not client.seen(Disconnected)


async def test_receiving_is_delivered_only_for_a_message_that_takes_long(tmp_path):
    times, data = [], encode(message_of(10_000))
    async with site(tmp_path, tuning=TUNING) as here:
        network, address = (end := End(here)).network, await end.listen()
        network.deliver = lambda event: times.append((event, trio.current_time()))
        async with dial(address) as peer:
            await peer.send(encode(HELLO) + data[:1])
            began, sent = trio.current_time(), 1
            while len(times) < 4:
                await peer.send(data[sent : sent + 1])
                sent += 1
                await until(lambda: network.bytes_received == len(encode(HELLO)) + sent)  # noqa: B023
            await peer.send(data[sent:] + data[:1])
            await until(lambda: network.messages_received == 2)
            assert [type(event) for event, _ in times] == [Received, *[Receiving] * 3, Received]
    moments = [began] + [at for event, at in times if event == Receiving(1)]
    assert min(later - earlier for earlier, later in pairwise(moments)) > 0.9 * QUICK.receiving


async def test_a_connection_that_is_no_longer_used_ends(tmp_path, kind):
    async with site(tmp_path, tuning=TUNING) as here:
        client, replica = End(here, kind), End(here)
        client.network.timings = evolve(QUICK, idle=0.2)
        client.send(await replica.listen(), HELLO)
        await until(lambda: replica.seen(Disconnected))
        assert replica.events == [Received(1, HELLO), Disconnected(1)]
