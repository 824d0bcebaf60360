import asyncio
import errno
import gc
import inspect
import threading

import pytest
import trio

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister
from rla.core import InvalidValue, RlaError, TypeMismatch, Unavailable
from rla.core.cluster import Cancelled, Submitted
from rla.transports.asyncio import connect
from rla.transports.asyncio.client import AsyncioClient
from tests.transports.clients import NEW_LOOP
from tests.transports.threaded_cluster import (
    LINGERING,
    cluster_for_the_module,
    contend,
    dead_address,
    spy_on_clients,
)

addresses = cluster_for_the_module


def under_asyncio(test):
    """Under each kind of loop in turn. Also requires that the loop logged no stray error,
    and that no task is left."""

    async def watched(**fixtures):
        stray = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: stray.append(context))
        async with asyncio.timeout(60):
            await test(**fixtures)
        return stray, asyncio.all_tasks() - {asyncio.current_task()}

    def run(loop, **fixtures):
        with asyncio.Runner(loop_factory=NEW_LOOP[loop]) as runner:
            assert runner.run(watched(**fixtures)) == ([], set())

    loop = inspect.Parameter("loop", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    run.__signature__ = inspect.Signature([loop, *inspect.signature(test).parameters.values()])
    return pytest.mark.parametrize("loop", NEW_LOOP)(run)


def fresh(name):
    return f"{name} under {type(asyncio.get_running_loop()).__name__}"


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
        numbers = GrowSet(client, fresh("batched"), int)
        await asyncio.gather(*map(numbers.add, range(200)))
        assert await numbers.read() == set(range(200))
    assert [len(event.calls) for event in events if isinstance(event, Submitted)] == [200, 1]


@under_asyncio
async def test_a_lone_caller_is_not_kept_waiting_for_a_batch(addresses, monkeypatch):
    events = []
    spy_on_clients(monkeypatch, events.append)
    async with connect(addresses) as client:
        numbers = GrowSet(client, fresh("lone"), int)
        await numbers.add(0)
        asyncio.get_running_loop().call_soon(events.append, "next turn")
        await numbers.add(1)
        await asyncio.gather(*map(numbers.add, range(200)))
    seen = [it for it in events if isinstance(it, Submitted | str)]
    sizes = [it if isinstance(it, str) else len(it.calls) for it in seen]
    assert sizes == [1, 1, "next turn", 1, 199]


@under_asyncio
async def test_a_watch_sees_another_clients_writes(addresses):
    async with connect(addresses) as watcher, connect(addresses) as writer:
        seen = []
        async for value in MaxRegister(watcher, fresh("watched"), int).watch():
            seen.append(value)
            if value == 3:
                break
            await MaxRegister(writer, fresh("watched"), int).write(len(seen))
    assert seen == [None, 1, 2, 3]


@under_asyncio
async def test_errors_reach_only_their_own_caller(addresses):
    async with connect(addresses) as client:
        await Counter(client, fresh("typed")).add(1)
        wrong, right = await asyncio.gather(
            GrowSet(client, fresh("typed"), int).read(),
            Counter(client, fresh("typed")).read(),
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
async def test_cancelling_the_block_closes_its_sockets(addresses, turns, cancellations):
    async def hold():
        async with connect(addresses) as client:
            await AbortFlag(client, "never").wait()

    task = asyncio.create_task(hold())
    for _ in range(turns):
        await asyncio.sleep(0)
    for _ in range(cancellations):
        task.cancel()
        await asyncio.sleep(0)
    with pytest.raises(asyncio.CancelledError):
        await task
    for _ in range(5):  # a second cancellation cuts short the wait for them
        await asyncio.sleep(0)
    gc.collect(1)  # a socket left open would warn here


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


@under_asyncio
async def test_the_client_runs_on_the_callers_thread_and_starts_none(addresses, monkeypatch):
    stepping, starting, start = set(), set(), threading.Thread.start
    spy_on_clients(monkeypatch, lambda _: stepping.add(threading.current_thread()))
    monkeypatch.setattr(
        threading.Thread,
        "start",
        lambda new: starting.add(threading.current_thread()) or start(new),
    )
    async with connect(addresses) as client:
        await Counter(client, "alone").add(1)
    assert stepping == {threading.current_thread()}
    assert threading.current_thread() not in starting


@under_asyncio
async def test_a_failure_in_a_callback_is_raised_and_strands_nobody(addresses, monkeypatch):
    spy_on_clients(monkeypatch, lambda event: isinstance(event, Submitted) and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        async with connect(addresses) as client:
            for _ in range(2):
                with pytest.raises(Unavailable, match="closed"):
                    await Counter(client, "c").read()


@under_asyncio
async def test_closing_lets_a_contended_update_go_on(addresses, monkeypatch):
    async with AsyncioClient(addresses, None, 10, LINGERING) as client:
        contended = contend(monkeypatch)
        await GrowSet(client, fresh("contended"), int).add(1)
        assert contended
    assert not contended


@pytest.mark.parametrize("kind", sorted(NEW_LOOP.keys() - {"uvloop"}))  # whose dials are in C
def test_a_dial_that_fails_at_once_costs_only_that_dial(addresses, kind):
    async def main():
        loop, failures = asyncio.get_running_loop(), [OSError(errno.EMFILE, "too many open files")]
        dial = loop.create_connection

        async def failing_once(*arguments):
            if failures:
                raise failures.pop()
            return await dial(*arguments)

        loop.create_connection = failing_once
        async with connect(addresses) as client:
            assert len(await client.members()) == 3
        assert not failures

    with asyncio.Runner(loop_factory=NEW_LOOP[kind]) as runner:
        runner.run(main())


@under_asyncio
async def test_describing_a_task_leaves_its_call_alone(addresses):
    async with connect(addresses) as client:
        task = asyncio.create_task(Counter(client, "described").read())
        assert "pending" in repr(task)
        assert await task == 0
