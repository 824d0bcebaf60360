"""A program under gevent or eventlet, for test_greenlets.py. Its arguments are the library, and
"first" or "last": whether it patches before or after it imports rla.
"""

# ruff: noqa: E402

import _thread
import importlib
import sys

real_thread, real_id = _thread.start_new_thread, _thread.get_ident
library = importlib.import_module(sys.argv[1])


def patch():
    if library.__name__ == "gevent":
        importlib.import_module("gevent.monkey").patch_all()
    else:
        library.monkey_patch()


if sys.argv[2] == "first":
    patch()

import logging
import resource
import time

from rla.adt.blocking import AbortFlag, Counter, Lock
from rla.core.cluster import ClientState, Received
from rla.core.cluster.protocol.messages import BatchResponse
from rla.transports import blocking, logs

if sys.argv[2] == "last":
    patch()

client, log, PREFIX = blocking.connect(), logs.logger("rla.test"), "/".join(sys.argv[1:])


def until(condition, pause=lambda: time.sleep(0.001)):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        pause()


def a_waiting_greenlet_holds_up_no_other_and_needs_no_descriptor():
    flag, waiting, woken = AbortFlag(client, f"{PREFIX}/flag"), set(), []
    flag.check()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (50, limits[1]))
    for n in range(100):
        library.spawn(lambda n=n: woken.append(flag.wait_until(lambda it: it or waiting.add(n))))
    until(lambda: len(waiting) == 100)
    flag.abort()
    until(lambda: len(woken) == 100)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def greenlets_and_real_threads_share_a_client():
    counter, reads, threads = Counter(client, f"{PREFIX}/counter"), [], set()

    def work():
        threads.add(real_id())
        for _ in range(5):
            counter.add(1)
            reads.append(counter.read())

    for _ in range(3):
        library.spawn(work)
        real_thread(work, ())
    until(lambda: len(reads) == 30)
    assert all(read >= finished for finished, read in enumerate(sorted(reads), 1))
    assert counter.read() == 30 and len(threads) > 1


def a_holder_that_computes_has_its_lease_renewed():
    step, responses = ClientState.step, []

    def observed(state, event):
        if isinstance(event, Received) and isinstance(event.message, BatchResponse):
            responses.append(event)
        return step(state, event)

    with Lock(client, f"{PREFIX}/lock", ttl=1.5) as held:
        ClientState.step = observed
        until(lambda: responses, pause=int)  # which never yields
        held.check()


def the_librarys_own_timeout_interrupts_a_call():
    flag = AbortFlag(client, "never")
    with library.Timeout(0.01, False):
        flag.wait()
        raise AssertionError
    assert flag.check() is False


def lines_from_any_thread_reach_the_handlers_on_the_main_one():
    handler, lines = logging.StreamHandler(sys.stderr), []
    handler.emit = lambda record: lines.append((record.getMessage(), real_id()))
    logging.getLogger("rla.test").addHandler(handler)
    log.warning("from a greenlet")
    real_thread(log.warning, ("from a thread",))
    until(lambda: len(lines) == 2)
    assert lines == [("from a greenlet", real_id()), ("from a thread", real_id())]
    logging.getLogger("rla.test").removeHandler(handler)


def closing_ends_the_call_of_another_greenlet():
    errors, waiting = [], []

    def wait():
        try:
            AbortFlag(client, "never").wait_until(waiting.append)
        except TimeoutError as error:
            errors.append(str(error))

    library.spawn(wait)
    until(lambda: waiting)
    client.close()
    until(lambda: errors)
    assert "closed" in errors[0]


for check in (
    a_waiting_greenlet_holds_up_no_other_and_needs_no_descriptor,
    greenlets_and_real_threads_share_a_client,
    a_holder_that_computes_has_its_lease_renewed,
    the_librarys_own_timeout_interrupts_a_call,
    lines_from_any_thread_reach_the_handlers_on_the_main_one,
    closing_ends_the_call_of_another_greenlet,
):
    check()
log.warning("last words")
