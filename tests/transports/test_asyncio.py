import asyncio
import functools
import threading

import pytest
import trio

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister
from rla.core import InvalidValue, RlaError, TypeMismatch, Unavailable
from rla.core.cluster import Cancelled, Submitted
from rla.transports.asyncio import connect
from tests.transports.threaded_cluster import (
    client_threads,
    cluster_for_the_module,
    dead_address,
    spy_on_clients,
)

addresses = cluster_for_the_module


def under_asyncio(test):
    """Also requires that the loop logged no stray error, and that no client thread is left."""

    async def watched(**fixtures):
        stray = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: stray.append(context))
        async with asyncio.timeout(60):
            await test(**fixtures)
        return stray

    @functools.wraps(test)
    def run(**fixtures):
        assert asyncio.run(watched(**fixtures)) == []
        assert not client_threads()

    return run


async def waiting_task(client):
    """A task that has read a flag, and now waits for a change that never comes."""
    has_read = asyncio.Event()
    task = asyncio.create_task(AbortFlag(client, "never").wait_until(lambda _: has_read.set()))
    await has_read.wait()
    return task


@under_asyncio
async def test_tasks_that_are_ready_together_form_one_batch(addresses, monkeypatch):
    events = []
    spy_on_clients(monkeypatch, events.append)
    async with connect(addresses) as client:
        numbers = GrowSet(client, "batched", int)
        await asyncio.gather(*map(numbers.add, range(200)))
        assert await numbers.read() == set(range(200))
    assert [len(event.calls) for event in events if isinstance(event, Submitted)] == [200, 1]


@under_asyncio
async def test_a_watch_sees_another_clients_writes(addresses):
    async with connect(addresses) as watcher, connect(addresses) as writer:
        seen = []
        async for value in MaxRegister(watcher, "watched", int).watch():
            seen.append(value)
            if value == 3:
                break
            await MaxRegister(writer, "watched", int).write(len(seen))
    assert seen == [None, 1, 2, 3]


@under_asyncio
async def test_errors_reach_only_their_own_caller(addresses):
    async with connect(addresses) as client:
        await Counter(client, "typed").add(1)
        wrong, right = await asyncio.gather(
            GrowSet(client, "typed", int).read(),
            Counter(client, "typed").read(),
            return_exceptions=True,
        )
    assert (type(wrong), right) == (TypeMismatch, 1)


@under_asyncio
async def test_cancellation_reaches_the_state_machine(addresses, monkeypatch):
    cancelled = threading.Event()
    spy_on_clients(monkeypatch, lambda event: isinstance(event, Cancelled) and cancelled.set())
    async with connect(addresses) as client:
        task = await waiting_task(client)
        await client.members()  # later than the wait, so that the wait has been submitted
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert await asyncio.to_thread(cancelled.wait, 30)
        assert await AbortFlag(client, "never").check() is False


@under_asyncio
async def test_cancelling_at_any_moment_harms_no_other_call(addresses):
    async with connect(addresses) as client:
        numbers = GrowSet(client, "raced", int)
        for turn in range(40):
            doomed = asyncio.create_task(numbers.add(-1))
            wanted = asyncio.create_task(numbers.add(turn))
            await asyncio.sleep(turn / 10_000)
            doomed.cancel()
            await asyncio.wait([doomed])
            await wanted
        assert await numbers.read() >= set(range(40))


@under_asyncio
async def test_a_call_without_a_quorum_times_out():
    with dead_address() as address:
        async with connect([address], timeout=0.1) as client:
            with pytest.raises(Unavailable, match=address):
                await Counter(client, "c").read()


@under_asyncio
async def test_closing_fails_the_calls_under_way_and_later_ones(addresses):
    async with connect(addresses) as client:
        task = await waiting_task(client)
    with pytest.raises(Unavailable, match="closed"):
        await task
    with pytest.raises(Unavailable, match="is closed"):
        await client.members()


@under_asyncio
async def test_an_error_in_the_block_comes_out_as_itself(addresses):
    with pytest.raises(ZeroDivisionError):
        async with connect(addresses):
            raise ZeroDivisionError


@pytest.mark.parametrize("cancellations", [1, 2])
@pytest.mark.parametrize("turns", [1, 3, 1000])
@under_asyncio
async def test_cancelling_the_block_ends_the_thread(addresses, turns, cancellations):
    async def hold():
        async with connect(addresses) as client:
            await AbortFlag(client, "never").wait()

    task = asyncio.create_task(hold())
    for _ in range(turns):
        await asyncio.sleep(0)
    [thread] = client_threads()
    for _ in range(cancellations):
        task.cancel()
        await asyncio.sleep(0)
    with pytest.raises(asyncio.CancelledError):
        await task
    if cancellations == 2:  # the second one cuts short the wait for the thread
        await asyncio.to_thread(thread.join, 30)
    assert not thread.is_alive()


@under_asyncio
async def test_bad_arguments_are_refused_by_connect():
    with pytest.raises(InvalidValue, match="HOST:PORT"):
        async with connect(["no port"]):
            pass


@under_asyncio
async def test_another_event_loop_is_refused(addresses):
    async with connect(addresses) as client:
        with pytest.raises(RlaError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, client.members())
        with pytest.raises(RlaError, match="another event loop"):
            await asyncio.to_thread(trio.run, client.members)
        assert len(await client.members()) == 3


async def test_connecting_under_trio_is_refused(addresses):
    with pytest.raises(RlaError, match=r"use rla\.transports\.trio"):
        async with connect(addresses):
            pass
