"""Each kind of client, and each kind of loop, in a form that a trio test can use."""

import asyncio
import sys
import threading
from contextlib import asynccontextmanager, closing, contextmanager
from functools import partial

import pytest
import trio
import uvloop

from rla.transports import Client, blocking
from rla.transports import asyncio as over_asyncio
from rla.transports import trio as over_trio
from rla.transports.asyncio.client import AsyncioClient
from rla.transports.asyncio.loop import AsyncioLoop
from rla.transports.blocking.client import TcpClient
from rla.transports.net.poller import Poller
from rla.transports.trio.client import open_client
from rla.transports.trio.loop import TrioLoop


class EagerLoop(asyncio.SelectorEventLoop):
    """Runs each new task at once, up to its first wait."""

    def __init__(self):
        super().__init__()
        self.set_task_factory(asyncio.eager_task_factory)


NEW_LOOP = {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}
if sys.version_info >= (3, 12):
    NEW_LOOP["eager"] = EagerLoop
CLIENTS = ["trio", *NEW_LOOP, "blocking"]


@contextmanager
def asyncio_thread(kind):
    """An event loop that runs on another thread, and must log no stray error."""
    loop, stray = NEW_LOOP[kind](), []
    loop.set_exception_handler(lambda _, context: stray.append(context))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        for _ in range(3):  # sockets close a turn or two after they are told to
            thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.sleep(0),))
            thread.start()
            thread.join()
        loop.close()
    assert stray == []


async def on(loop, coroutine):
    future = asyncio.run_coroutine_threadsafe(coroutine, loop)
    token, done = trio.lowlevel.current_trio_token(), trio.Event()
    future.add_done_callback(lambda _: token.run_sync_soon(done.set))
    try:
        await done.wait()
    finally:
        future.cancel()
    return future.result()


class Relay(Client):
    def __init__(self, submit):
        self._submit = submit

    async def submit(self, call):
        return await self._submit(call)


def connect_with(kind, tuning=None):
    """The public `connect` of that kind, or with a `tuning`, what that `connect` would open."""

    def entry(public, opened):
        def tuned(seeds, *, tls=None, timeout=10.0):
            return opened(seeds, tls, timeout, tuning)

        return tuned if tuning else public

    @asynccontextmanager
    async def on_asyncio(*arguments):
        async with AsyncioClient(*arguments) as client:  # made on the loop that it is to run on
            yield client

    @asynccontextmanager
    async def through_asyncio(*arguments, **options):
        with asyncio_thread(kind) as loop:
            block = entry(over_asyncio.connect, on_asyncio)(*arguments, **options)
            client = await on(loop, block.__aenter__())
            try:
                yield Relay(lambda call: on(loop, client.submit(call)))
            finally:
                with trio.CancelScope(shield=True):
                    await on(loop, block.__aexit__(None, None, None))

    @asynccontextmanager
    async def through_threads(*arguments, **options):
        async def submit(call):
            seconds = max(trio.current_effective_deadline() - trio.current_time(), 1e-6)
            run = partial(client.run, timeout=seconds)  # how a blocking call is cancelled
            try:
                return await trio.to_thread.run_sync(
                    lambda: run(client.submit(call)), abandon_on_cancel=True
                )
            except blocking.TimedOut:
                await trio.sleep_forever()

        with entry(blocking.connect, TcpClient)(*arguments, **options) as client:
            yield Relay(submit)

    directly = entry(over_trio.connect, open_client)
    return {"trio": directly, "blocking": through_threads}.get(kind, through_asyncio)


every_client = pytest.mark.parametrize("client_kind", CLIENTS)


@pytest.fixture(name="connect", params=CLIENTS)
def every_connect(request):
    return connect_with(request.param)


@contextmanager
def loop_of(kind, nursery):
    """A running `Loop`. Use it through `from_thread`."""
    if kind == "trio":
        yield TrioLoop(nursery)
    elif kind == "poller":
        with closing(Poller()) as poller:
            stopped = []

            def run():
                while not stopped:
                    poller.dispatch(poller.wait())

            (thread := threading.Thread(target=run, daemon=True)).start()
            try:
                yield poller
            finally:
                poller.from_thread(lambda: stopped.append(True))
                thread.join()
    else:
        failures = []
        with asyncio_thread(kind) as loop:
            yield AsyncioLoop(loop, failures.append)
        assert failures == []
