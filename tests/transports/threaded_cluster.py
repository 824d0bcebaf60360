"""Real replicas on a background thread, for tests that do not run trio themselves."""

import socket
import threading
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager

import pytest
import trio

from rla.core.cluster import ClientState, SetTimer
from rla.core.cluster.client.proposal import learning
from rla.transports.trio import connect, serve
from rla.transports.tuning import Tuning


@contextmanager
def threaded_cluster(folder, replicas=3, tls=None):
    """The addresses of a formed cluster."""
    ready = Future()

    async def main():
        async with AsyncExitStack() as stack:
            addresses = []
            for number in range(replicas):
                replica = serve("127.0.0.1:0", folder / f"r{number}", tls=tls)
                addresses.append((await stack.enter_async_context(replica)).address)
            async with connect(addresses, tls=tls) as client:
                await client.init(addresses)
            done = trio.Event()
            ready.set_result((addresses, trio.lowlevel.current_trio_token(), done))
            await done.wait()

    thread = threading.Thread(target=trio.run, args=(main,), daemon=True)
    thread.start()
    addresses, token, done = ready.result(60)
    try:
        yield addresses
    finally:
        token.run_sync_soon(done.set)
        thread.join()


@pytest.fixture(scope="module", name="addresses")
def cluster_for_the_module(tmp_path_factory):
    with threaded_cluster(tmp_path_factory.mktemp("cluster")) as addresses:
        yield addresses


@contextmanager
def dead_address():
    """A loopback port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name == "rla client"]


def spy_on_clients(monkeypatch, observe):
    """Show `observe` each event of a client, on the thread that is about to handle it."""
    step = ClientState.step

    def observed(state, event):
        observe(event)
        return step(state, event)

    monkeypatch.setattr(ClientState, "step", observed)


def hasten(monkeypatch, timer, delay):
    """Have clients ask for `delay` seconds whenever a step sets this timer."""
    step, sooner = ClientState.step, SetTimer(timer, delay)

    def hastened(state, event):
        state, effects = step(state, event)
        return state, tuple(sooner if getattr(e, "timer", None) == timer else e for e in effects)

    monkeypatch.setattr(ClientState, "step", hastened)


LINGERING = Tuning(linger_seconds=30)
CALLER_RUNS = Tuning(grace_seconds=30, run_seconds=30)
"""A blocking client's lone caller keeps the loop, however slow the machine is."""


def contend(monkeypatch):
    """Make an update go on for some rounds after it has returned. Gives those that are left."""
    agreed, contended = learning._agreed, [True] * 3

    def after_some_rounds(*arguments):
        return set() if contended and contended.pop() else agreed(*arguments)

    monkeypatch.setattr(learning, "_agreed", after_some_rounds)
    return contended
