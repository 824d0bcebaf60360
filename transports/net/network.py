"""Connections: dialled on demand or accepted, each with a bounded queue that nobody waits on."""

import socket
from collections.abc import Callable
from itertools import count
from typing import Final

from attrs import evolve

from rla.core import ProtocolError
from rla.core.cluster import Disconnected, Received, Receiving, Send, split_address
from rla.core.cluster.protocol.messages import Hello
from rla.transports import logs
from rla.transports.environment import InheritedTLS
from rla.transports.net.dialling import Dial
from rla.transports.net.failures import disconnection, explain, is_refusal, lacks_tls
from rla.transports.net.liveness import TRIAL_ANSWERS, Arrival, Prognosis
from rla.transports.net.loop import Cancellable, Channel, Loop
from rla.transports.net.resolver import NameService, Resolver, system_name_service
from rla.transports.net.sockets import Listener, SocketLoop
from rla.transports.net.stream import Stream
from rla.transports.tls import TLS
from rla.transports.tuning import PRODUCTION, Tuning
from rla.transports.wire.frames import Decoder, encode, is_mid_message, refusal

_PARTING_SECONDS: Final = 1.0

log = logs.logger("rla.network")


class Network:
    """`excess` tells how many stores wait for the disk beyond those that may. A connection that
    adds to them is not read until `resume`; the others, which only read, go on."""

    def __init__(
        self,
        loop: Loop,
        deliver: Callable[[Received | Receiving | Disconnected], None],
        tls: TLS | None,
        *,
        names: NameService = system_name_service,
        excess: Callable[[], int] = int,
        tuning: Tuning = PRODUCTION,
    ) -> None:
        self.tuning, self.timings = tuning, tuning.timings
        self.loop, self.deliver, self.tls, self.excess = loop, deliver, tls, excess
        self.resolver = Resolver(loop, names)
        self.links: dict[str | int, _Link] = {}
        self.paused: set[_Link] = set()
        self._listeners: list[Cancellable] = []
        self._numbers = count(1)
        self.accepted = 0
        self.bytes_sent = self.bytes_received = self.messages_received = self.refused = 0

    def send(self, send: Send) -> None:
        link = self.links.get(send.to)
        if link is None:
            if not isinstance(send.to, str):
                return  # that connection has closed
            link = self.links[send.to] = _Dialled(self, send.to)
            link.dial()
        link.liveness.sent = True
        if link.queued_bytes < self.tuning.queue_bytes:
            data = encode(send.message)
            self.bytes_sent += len(data)
            link.put(data)

    def listen(self, sock: socket.socket) -> None:
        assert isinstance(self.loop, SocketLoop)
        self._listeners.append(Listener(self.loop, sock, self._accept))

    def resume(self) -> None:
        while self.paused:
            if channel := self.paused.pop().channel:
                channel.set_reading(True)

    def close(self) -> None:
        """No event follows."""
        while self._listeners:
            self._listeners.pop().cancel()
        while self.links:
            self.links.popitem()[1].close()

    def _accept(self, channel: Channel, ip: str) -> None:
        number = next(self._numbers)
        link = self.links[number] = _Accepted(self, number, ip)
        self.accepted += 1
        link.attach(channel, self.tls, None)


class _Link(Stream):
    """The messages to and from one peer."""

    def __init__(self, network: Network, source: str | int) -> None:
        super().__init__(network.loop, network.timings)
        self.network, self.source = network, source
        self.greeted = False  # whether a whole message has come
        self._decoder, self._arrival = Decoder(), Arrival(self.timings)

    def on_data(self, data: bytes) -> None:
        network = self.network
        network.bytes_received += len(data)
        if messages := self._decoder.feed(data):
            self.greeted, excess = True, network.excess()
            self._arrival.complete()
            for message in messages:
                network.messages_received += 1
                network.deliver(Received(self.source, message))
            if network.excess() > excess and self.channel:
                network.paused.add(self)
                self.channel.set_reading(False)
        if is_mid_message(self._decoder) and self._arrival.is_due(self.loop.now()):
            network.deliver(Receiving(self.source))


def _dial(stream: Stream, network: Network, address: str) -> None:
    def dialled(result: Channel | OSError) -> None:
        if isinstance(result, OSError):
            stream.on_failure(result)
        else:
            stream.attach(result, network.tls, split_address(address)[0])

    stream.awaited = Dial(network.loop, network.resolver, address, network.timings, dialled)


class _Dialled(_Link):
    """Ends when it is no longer used, or no longer reaches its replica."""

    def __init__(self, network: Network, address: str) -> None:
        super().__init__(network, address)
        self._address = address
        self._trial: _TrialStream | None = None

    def dial(self) -> None:
        _dial(self, self.network, self._address)

    def on_open(self) -> None:
        self.after(self.timings.tick, self._tick)

    def on_failure(self, cause: OSError | ProtocolError) -> None:
        may_be_tls = self.cipher is not None and not self.greeted
        event = disconnection(self._address, cause, unconfirmed=may_be_tls and self.is_open)
        if may_be_tls and isinstance(self.network.tls, InheritedTLS):
            event = evolve(event, reason=f"{event.reason}; {InheritedTLS.ORIGIN}")
        self.close()
        successor = self.network.links[self._address] = _Dialled(self.network, self._address)
        successor.after(self.timings.redial, successor._dial_if_wanted)
        self.network.deliver(event)

    def close(self) -> None:
        self._end_trial()
        super().close()

    def _dial_if_wanted(self) -> None:
        if self.queued_bytes:
            self.dial()
        else:
            del self.network.links[self._address]

    def _tick(self) -> None:
        self.liveness.progressed |= self in self.network.paused  # the silence is then ours
        prognosis = self.liveness.tick()
        if prognosis is Prognosis.CLOSE:
            self.time_out()
            return
        if prognosis is Prognosis.KEEP:
            self._end_trial()
        elif self._trial is None or self._trial.has_failed:
            self._trial = _TrialStream(self, self._address)
        self.after(self.timings.tick, self._tick)

    def _end_trial(self) -> None:
        if self._trial:
            self._trial.close()
        self._trial = None


class _TrialStream(Stream):
    """A second connection, to find out whether a replica that is silent on `link` answers here."""

    def __init__(self, link: _Link, address: str) -> None:
        super().__init__(link.loop, link.timings)
        self.has_failed = False  # and has paused since, so that another may begin
        self._link, self._decoder = link, Decoder()
        self._asked = self._answered = 0
        _dial(self, link.network, address)

    def on_open(self) -> None:
        self._ask()

    def on_data(self, data: bytes) -> None:
        if self._decoder.feed(data) and self._answered < self._asked:
            self._answered += 1
            if self._answered < TRIAL_ANSWERS:
                self.after(self.timings.trial_pause, self._ask)
            else:
                self._link.liveness.bypassed = True
                self.close()

    def on_failure(self, cause: OSError | ProtocolError) -> None:
        self.close()
        self.after(self.timings.trial_pause, self._make_way)

    def _ask(self) -> None:
        self._asked += 1
        self.put(encode(Hello(0, None)))
        self.after(self.timings.handshake, self.time_out)

    def _make_way(self) -> None:
        self.has_failed = True


class _Accepted(_Link):
    """Ends if it never speaks. After that, only TCP's keepalive ends it: a client that was merely
    suspended must still find news of the cluster waiting."""

    def __init__(self, network: Network, number: int, ip: str) -> None:
        super().__init__(network, number)
        self._ip, self._is_refused = ip, False

    def on_open(self) -> None:
        if self.network.accepted > (most := self.network.tuning.connections):
            limit = f"the replica is at its limit of {most} connections"
            self.on_failure(ProtocolError(limit))
        else:
            self.after(self.timings.tick, self._tick)

    def received(self, data: bytes) -> None:
        if not self._is_refused:
            super().received(data)

    def on_failure(self, cause: OSError | ProtocolError) -> None:
        if self._is_refused:
            self._end()
        elif isinstance(cause, ProtocolError):
            self._refuse(str(cause), in_words=True)
        elif not self.is_open and lacks_tls(cause):
            self.cipher = None
            self._refuse("this replica requires TLS", in_words=True)
        elif not self.is_open and is_refusal(cause):
            self._refuse(explain(cause), in_words=False)  # TLS has sent its alert
        else:
            self._end()

    def _refuse(self, reason: str, *, in_words: bool) -> None:
        self._is_refused = True
        self.network.refused += 1
        log.warning("closed a connection from %s: %s", self._ip, reason)
        self.say_last(refusal(reason) if in_words else b"")
        self.after(_PARTING_SECONDS, self._end)  # to close on unread data would discard our words

    def _end(self) -> None:
        self.close()
        del self.network.links[self.source]
        self.network.accepted -= 1
        if self.greeted:
            self.network.deliver(Disconnected(self.source))

    def _tick(self) -> None:
        if not self.greeted:
            if self.liveness.tick() is Prognosis.CLOSE:
                self._end()
            else:
                self.after(self.timings.tick, self._tick)
