import asyncio
import gc
import math
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import pytest
import trio
import trustme

from rla.adt import (
    AbortFlag,
    Adopt,
    Commit,
    CommitAdopt,
    ConflictDetector,
    Counter,
    GrowSet,
    MaxRegister,
    Register,
    SafeAgreement,
    Snapshot,
)
from rla.core import InvalidValue, RlaError, TypeMismatch, Unavailable
from rla.core.cluster import Cancelled, Received, Submitted
from rla.core.cluster.protocol.calls import AwaitChange, NewToken
from rla.core.cluster.protocol.messages import BatchResponse, Pong
from rla.transports.blocking import TLS, TimedOut, connect
from rla.transports.blocking.client import TcpClient
from rla.transports.calls import Calls
from tests.transports.threaded_cluster import (
    CALLER_RUNS,
    LINGERING,
    client_threads,
    cluster_for_the_module,
    contend,
    dead_address,
    spy_on_clients,
    threaded_cluster,
)

addresses = cluster_for_the_module


@pytest.fixture
def client(addresses):
    with connect(addresses) as client:
        yield client
    assert not client_threads()


@pytest.fixture
def waits(monkeypatch):
    """Gets an item whenever a call starts to wait for a change."""
    waits = Queue()

    def observe(event):
        if isinstance(event, Submitted) and isinstance(event.calls[-1][1], AwaitChange):
            waits.put(event)

    spy_on_clients(monkeypatch, observe)
    return waits


def test_every_handle_works(client, addresses):
    run = client.run
    run(MaxRegister(client, "max", int).write(7))
    assert run(MaxRegister(client, "max", int).read(), timeout=30) == 7
    run(GrowSet(client, "set", str).update(["a", "b"]))
    assert run(GrowSet(client, "set", str).read(), timeout=math.inf) == {"a", "b"}
    run(Register(client, "register", str).write("x"))
    assert run(Register(client, "register", str).read()) == "x"
    run(Snapshot(client, "snapshot", int, size=2).update(1, 5))
    assert run(Snapshot(client, "snapshot", int, size=2).snapshot()) == (None, 5)
    run(AbortFlag(client, "flag").abort())
    assert run(AbortFlag(client, "flag").check()) is True
    assert [run(ConflictDetector(client, "cd", int).check(n)) for n in (1, 2)] == [False, True]
    assert [run(CommitAdopt(client, "ca", int).propose(n)) for n in (1, 2)] == [Commit(1), Adopt(1)]
    assert run(SafeAgreement(client, "sa", int).propose(3)) == 3
    assert {member.address for member in run(client.members())} == set(addresses)
    assert run(client.names("regi")) == ["register"]


def test_threads_lose_no_update(client):
    counter = Counter(client, "shared")

    def add_and_read(_):
        client.run(counter.add(1))
        return client.run(counter.read())

    with ThreadPoolExecutor(16) as pool:
        reads = sorted(pool.map(add_and_read, range(200)))
    assert all(read >= finished for finished, read in enumerate(reads, 1))
    assert reads[-1] == 200


def test_calls_made_while_the_client_is_busy_form_one_batch(client, monkeypatch):
    batches, busy, queued = [], threading.Event(), threading.Semaphore(0)
    add = Calls.add

    def counted(*arguments):
        add(*arguments)
        queued.release()

    def observe(event):
        if isinstance(event, Submitted):
            batches.append(len(event.calls))
            if not busy.is_set():
                busy.set()
                assert all(queued.acquire(timeout=30) for _ in range(13))

    monkeypatch.setattr(Calls, "add", counted)
    spy_on_clients(monkeypatch, observe)
    numbers = GrowSet(client, "batched", int)
    with ThreadPoolExecutor(13) as pool:
        first = pool.submit(client.run, numbers.add(0))
        assert busy.wait(30)
        list(pool.map(client.run, map(numbers.add, range(1, 13))))
        first.result()
    assert batches == [1, 12]


def test_errors_reach_the_caller_and_leave_the_client_usable(client):
    client.run(MaxRegister(client, "typed", int).write(1))
    with pytest.raises(TypeMismatch):
        client.run(GrowSet(client, "typed", int).add(1))
    with pytest.raises(InvalidValue):
        client.run(MaxRegister(client, "typed", int).write("one"))
    assert client.run(MaxRegister(client, "typed", int).read()) == 1


def test_a_timeout_cancels_the_call(monkeypatch):
    cancelled = threading.Event()
    spy_on_clients(monkeypatch, lambda event: isinstance(event, Cancelled) and cancelled.set())
    with dead_address() as address, connect([address], timeout=None) as client:
        with pytest.raises(Unavailable, match=r"timed out after 0\.5 s.*may still take effect"):
            client.run(Counter(client, "c").add(1), timeout=0.5)
        assert cancelled.wait(30)


def test_a_retry_loop_cannot_outlast_the_timeout(client):
    async def stubborn():
        while True:
            try:
                await AbortFlag(client, "never").wait()
            except Exception:
                continue

    with pytest.raises(TimedOut, match="timed out"):
        client.run(stubborn(), timeout=0.05)
    assert client.run(AbortFlag(client, "never").check()) is False


def test_the_timeout_of_connect_names_the_silent_replica():
    with (
        dead_address() as address,
        connect([address], timeout=0.1) as client,
        pytest.raises(Unavailable, match=address),
    ):
        client.run(Counter(client, "c").read(), timeout=30)


def test_iteration_goes_on_after_a_timeout(client):
    epoch = MaxRegister(client, "watched", int)
    values = client.iterate(epoch.watch(), timeout=1)
    assert next(values) is None
    with pytest.raises(Unavailable):
        next(values)
    client.run(epoch.write(4))
    assert next(values) == 4


def test_iteration_ends_with_a_finite_generator(client):
    async def totals():
        for _ in range(3):
            await Counter(client, "finite").add(2)
            yield await Counter(client, "finite").read()

    assert list(client.iterate(totals())) == [2, 4, 6]


def test_callbacks_run_on_the_calling_thread_and_may_use_the_client(client):
    epoch, threads = MaxRegister(client, "callback", int), set()

    def raise_until_three(value):
        threads.add(threading.current_thread())
        client.run(epoch.write((value or 0) + 1))
        return value == 3

    assert client.run(epoch.wait_until(raise_until_three), timeout=30) == 3
    assert threads == {threading.current_thread()}


def test_closing_fails_the_calls_of_other_threads_and_later_ones(addresses, waits):
    with ThreadPoolExecutor(1) as pool:
        with connect(addresses) as client:
            flag = AbortFlag(client, "never")
            waiting = pool.submit(client.run, flag.wait())
            waits.get(timeout=30)
        with pytest.raises(Unavailable, match="closed during the call"):
            waiting.result(30)
    with pytest.raises(Unavailable, match="is closed"):
        client.run(flag.check())


def test_an_error_in_the_block_comes_out_as_itself(addresses):
    with pytest.raises(ZeroDivisionError), connect(addresses):
        raise ZeroDivisionError
    assert not client_threads()


def test_a_failure_of_the_background_thread_is_raised_and_strands_nobody(addresses, monkeypatch):
    def break_down(event):
        if threading.current_thread() in client_threads():
            raise ZeroDivisionError

    spy_on_clients(monkeypatch, break_down)
    with pytest.raises(ZeroDivisionError), connect(addresses) as client:
        for _ in range(2):
            with pytest.raises(Unavailable, match="closed"):
                client.run(AbortFlag(client, "never").wait(), timeout=30)
    assert not client_threads()


@pytest.mark.parametrize(("seeds", "timeout"), [([], 1), (["no port"], 1), (["127.0.0.1:0"], -1)])
def test_bad_arguments_are_refused_by_connect(seeds, timeout):
    with pytest.raises(InvalidValue), connect(seeds, timeout=timeout):
        pass
    assert not client_threads()


def test_misuse_is_explained(client):
    counter = Counter(client, "misused")
    with pytest.raises(RlaError, match=r"cannot be awaited: write client\.run"):
        asyncio.run(counter.read())
    with pytest.raises(RlaError, match="cannot be awaited"):
        trio.run(counter.read)
    with pytest.raises(RlaError, match="no event loop"):
        client.run(asyncio.sleep(0))
    with pytest.raises(InvalidValue, match=r"run\(handle.read\(\)\)"):
        client.run(counter.read)
    with pytest.raises(InvalidValue, match="watch"):
        client.iterate(counter)
    for timeout in (0, -1, math.nan, "2"):
        with pytest.raises(InvalidValue, match="positive number"):
            client.run(counter.add(1), timeout=timeout)
    gc.collect()  # a coroutine left unawaited would warn here
    assert client.run(counter.read()) == 0


def test_tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    both = tmp_path / "both.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    tls = TLS(ca=tmp_path / "ca.pem", cert=both, key=both)
    with threaded_cluster(tmp_path, 1, tls) as addresses, connect(addresses, tls=tls) as client:
        client.run(Counter(client, "c").add(2))
        assert client.run(Counter(client, "c").read()) == 2


def test_it_starts_at_its_first_call_and_needs_no_block(addresses):
    client = connect(",".join(addresses))
    assert not client_threads()
    assert {member.address for member in client.plain.members()} == set(addresses)
    assert client.plain.in_contact() is True
    assert client.plain.init(addresses) == client.plain.reconfigure() == client.plain.members()
    assert client.plain.names("no such") == []
    client.close()
    client.close()
    assert not client_threads()
    with pytest.raises(Unavailable, match="is closed"):
        client.plain.members()


def test_a_client_that_is_dropped_ends_its_thread(addresses):
    connect(addresses).plain.members()
    for thread in client_threads():
        thread.join(30)
    assert not client_threads()


def test_closing_lets_a_contended_update_go_on(addresses, monkeypatch):
    with TcpClient(addresses, None, 10, LINGERING) as client:
        contended = contend(monkeypatch)
        client.run(GrowSet(client, "contended", int).add(1))
    assert not contended


def test_a_lone_caller_runs_the_loop_itself(addresses, monkeypatch):
    threads = set()

    def observe(event):
        if isinstance(event, Received) and isinstance(event.message, BatchResponse):
            threads.add(threading.current_thread())

    spy_on_clients(monkeypatch, observe)
    with TcpClient(addresses, None, 10, CALLER_RUNS) as client:
        for _ in range(20):
            client.run(Counter(client, "lone").add(1))
        assert threads == {threading.current_thread()}


def test_heartbeats_go_on_between_calls(client, monkeypatch):
    client.plain.members()
    answered = threading.Event()

    def observe(event):
        is_pong = isinstance(event, Received) and isinstance(event.message, Pong)
        if is_pong and threading.current_thread() in client_threads():
            answered.set()

    spy_on_clients(monkeypatch, observe)
    assert answered.wait(30)


def test_a_signal_handler_may_call_while_its_thread_is_in_the_loop(addresses, monkeypatch):
    inner, armed = [], [True]

    def cut_in(event):
        if isinstance(event, Submitted) and armed and armed.pop():
            inner.append(client.run(AbortFlag(client, "never").check()))

    spy_on_clients(monkeypatch, cut_in)
    with TcpClient(addresses, None, 10, CALLER_RUNS) as client:
        assert len(client.plain.members()) == 3
    assert inner == [False]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_a_new_client_and_leaves_its_parents_connections_alone(client):
    def identity():
        return client.run(client.submit(NewToken())).partition(".")[0]

    counter, before = Counter(client, "forked"), identity()
    client.run(counter.add(1))
    if not (child := os.fork()):
        try:
            client.run(counter.add(10), timeout=30)
            is_new = identity() != before
            client.close()
            os._exit(0 if is_new else 2)
        finally:
            os._exit(1)
    client.run(counter.add(100))
    assert os.waitpid(child, 0)[1] == 0
    assert (client.run(counter.read()), identity()) == (111, before)


PROGRAM = """
import os, signal, sys, threading, warnings
from rla.adt import AbortFlag
from rla.transports.blocking import connect

signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.filterwarnings("ignore", ".*fork")
with connect(sys.argv[1:]) as client:
    flag = AbortFlag(client, "never")
    if child := os.fork():
        os.waitpid(child, 0)
        try:
            client.run(flag.wait_until(lambda _: print("waiting", flush=True)))
        except KeyboardInterrupt:
            print("interrupted, and still usable:", client.run(flag.check()))
    else:
        print("in the child:", client.run(flag.check()), flush=True)
        sys.exit()
print("threads:", sum(thread.name == "rla client" for thread in threading.enumerate()))
left_open = connect(sys.argv[1:])
left_open.__enter__()
"""


def test_a_program_survives_fork_and_ctrl_c_and_exits_with_a_client_open(addresses):
    command = [sys.executable, "-c", PROGRAM, *addresses]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as program:
        try:
            assert program.stdout.readline() == "in the child: False\n"
            assert program.stdout.readline() == "waiting\n"
            program.send_signal(signal.SIGINT)
            output, errors = program.communicate(timeout=30)
        finally:
            program.kill()
    assert output.splitlines() == ["interrupted, and still usable: False", "threads: 0"]
    assert (program.returncode, errors) == (0, "")
