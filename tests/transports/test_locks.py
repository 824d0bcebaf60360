"""Locks on real sockets: under each client, and through cancellations, signals and forks."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import pytest
import trio

from rla.adt import Lock
from rla.adt import blocking as plain
from rla.transports import asyncio as rla_asyncio
from rla.transports import blocking
from rla.transports import trio as rla_trio
from tests.transports.threaded_cluster import cluster_for_the_module  # noqa: F401

SHORT, LONG = 1.0, 600  # a lease that a test outlasts, and one that only a release can end


@pytest.fixture
def name(request):
    return request.node.name


@pytest.fixture
def client(addresses):
    with blocking.connect(addresses) as client:
        yield client


@pytest.fixture
def is_free(addresses, name):
    """Whether another client gets the lock within some seconds."""

    def is_free(seconds=5):
        with blocking.connect(addresses) as other:
            lock = plain.Lock(other, name)
            if held := lock.acquire(seconds):
                lock.release()
            return held is not None

    return is_free


@contextmanager
def program(source, *arguments):
    command = [sys.executable, "-u", "-W", "ignore", "-c", source, *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_lease_renews_while_plain_code_sleeps(client, name, is_free):
    with plain.Lock(client, name, SHORT) as held:
        time.sleep(1.3 * SHORT)
        assert not is_free(0)
        held.check()
    assert is_free(0)


@pytest.mark.parametrize("loop", ["asyncio", "trio"])
def test_the_lease_renews_under_an_event_loop(addresses, name, is_free, loop):
    transport, sleep = (rla_trio, trio.sleep) if loop == "trio" else (rla_asyncio, asyncio.sleep)

    async def main():
        async with transport.connect(addresses) as client, Lock(client, name, SHORT) as held:
            await sleep(1.3 * SHORT)
            assert await Lock(client, name).acquire(0) is None
            await held.check()

    trio.run(main) if loop == "trio" else asyncio.run(main())
    assert is_free(0)


# The short delays fall within `acquire`, at one of its rounds or another.
DELAYS = [0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.15]


async def hold(client, name, sleep):
    async with Lock(client, name, LONG):
        await sleep(LONG)


@pytest.mark.parametrize("closes", [False, True], ids=["client stays", "client closes"])
async def test_a_trio_cancellation_leaves_nothing_held(addresses, name, is_free, closes):
    async with rla_trio.connect(addresses) as lasting:
        for delay in DELAYS:
            with trio.move_on_after(delay):
                if closes:
                    async with rla_trio.connect(addresses) as client:
                        await hold(client, name, trio.sleep)
                else:
                    await hold(lasting, name, trio.sleep)
            assert await trio.to_thread.run_sync(is_free), delay


@pytest.mark.parametrize("closes", [False, True], ids=["client stays", "client closes"])
def test_an_asyncio_cancellation_leaves_nothing_held(addresses, name, is_free, closes):
    async def main():
        async with rla_asyncio.connect(addresses) as lasting:
            for delay in DELAYS:
                with suppress(TimeoutError):
                    async with asyncio.timeout(delay):
                        if closes:
                            async with rla_asyncio.connect(addresses) as client:
                                await hold(client, name, asyncio.sleep)
                        else:
                            await hold(lasting, name, asyncio.sleep)
                assert await asyncio.to_thread(is_free), delay

    asyncio.run(main())


@pytest.mark.parametrize("closes", [False, True], ids=["client stays", "client closes"])
def test_a_timeout_of_run_leaves_nothing_held(addresses, name, is_free, closes):
    async def hold_until_lost(client):
        async with Lock(client, name, LONG) as held:
            await held.wait_lost()

    for delay in DELAYS[1:]:
        with blocking.connect(addresses) as client:
            with pytest.raises(blocking.TimedOut):
                client.run(hold_until_lost(client), timeout=delay)
            if closes:
                client.close()
            assert is_free(), delay


@contextmanager
def ctrl_c_after(seconds):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            yield
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("where", ["in the block", "in acquire"])
@pytest.mark.parametrize("kind", ["blocking", "asyncio", "trio"])
def test_ctrl_c_leaves_nothing_held(addresses, client, name, is_free, kind, where):
    async def main(transport, sleep):
        async with transport.connect(addresses) as own:
            await hold(own, name, sleep)

    rival = plain.Lock(client, name, LONG)
    if where == "in acquire":
        rival.acquire()
    with ctrl_c_after(0.25):
        if kind == "blocking":
            with blocking.connect(addresses) as own, plain.Lock(own, name, LONG):
                time.sleep(10)
        elif kind == "asyncio":
            asyncio.run(main(rla_asyncio, asyncio.sleep))
        else:
            trio.run(main, rla_trio, trio.sleep)
    if where == "in acquire":
        rival.release()
    assert is_free()


FROZEN = """
import sys
from rla.adt.blocking import CASRegister, Lock
from rla.core import LeaseLost
from rla.transports.blocking import connect

client, name = connect(sys.argv[1]), sys.argv[2]
resource = CASRegister(client, name + "/resource", tuple[int, str])
try:
    with Lock(client, name, 1) as held:
        print(held.token)
        input()
        try:
            held.check()
        except LeaseLost:
            print("told")
        mine = held.token, "late"
        print(resource.update(lambda old: old if old and old[0] > held.token else mine)[1])
except LeaseLost:
    print("raised")
"""


def test_a_frozen_holder_is_fenced_off_and_told_on_waking(addresses, client, name, is_free):
    resource = plain.CASRegister(client, f"{name}/resource", tuple[int, str])
    with program(FROZEN, ",".join(addresses), name) as holder:
        token = int(holder.stdout.readline())
        holder.send_signal(signal.SIGSTOP)
        with plain.Lock(client, name) as held:
            assert held.token > token
            resource.write((held.token, "successor"))
            print(file=holder.stdin, flush=True)
            holder.send_signal(signal.SIGCONT)
            assert holder.stdout.read().split() == ["told", "successor", "raised"]
            assert not is_free(0)


FORKING = """
import os, sys
from rla.adt.blocking import Lock
from rla.core import LeaseLost
from rla.transports.blocking import connect

client, name = connect(sys.argv[1]), sys.argv[2]
lock = Lock(client, name, 600)
with lock as held:
    if not os.fork():
        try:
            held.check()
        except LeaseLost:
            print("not-the-child's")
        client.plain.names()  # so that it is connected
        try:
            lock.release()
        except LeaseLost:
            client.close()
            os._exit(0)
    os.wait()
    print("kept" if Lock(client, name).acquire(0.3) is None else "released-by-the-child")
    if not os.fork():
        second = lock.acquire(5)
        print("next" if second and second.token > held.token else "stuck")
        os._exit(0)
os.wait()
"""


def test_a_forked_child_neither_holds_nor_releases_its_parents_lock(addresses, name):
    with program(FORKING, ",".join(addresses), name) as parent:
        assert parent.stdout.read().split() == ["not-the-child's", "kept", "next"]
        assert parent.wait() == 0
