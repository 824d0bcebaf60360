"""Each kind of client, and each kind of loop, in a form that a trio test can use."""

import asyncio
import threading
from contextlib import asynccontextmanager, closing, contextmanager
from functools import partial

import pytest
import trio
import uvloop

from rla.transports import Client, blocking
from rla.transports import asyncio as over_asyncio
from rla.transports import trio as over_trio
from rla.transports.asyncio.loop import AsyncioLoop
from rla.transports.net.poller import Poller
from rla.transports.trio.loop import TrioLoop

NEW_LOOP = {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}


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


def connect_with(kind):
    @asynccontextmanager
    async def through_asyncio(*arguments, **options):
        with asyncio_thread(kind) as loop:
            block = over_asyncio.connect(*arguments, **options)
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

        with blocking.connect(*arguments, **options) as client:
            yield Relay(submit)

    return {"trio": over_trio.connect, "blocking": through_threads}.get(kind, through_asyncio)


@pytest.fixture(name="connect", params=["trio", "asyncio", "uvloop", "blocking"])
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
