"""Client processes, which put one load on one store together.

This module must not import rla: a launcher imports it first, and only then chooses its release.
"""

import ctypes
import gc
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import BrokenBarrierError
from time import clock_gettime, perf_counter

import psutil

MOST = 8
LONGEST_WAIT = 120  # seconds, for the other processes of a load

_barrier = _met_at = None  # in a worker: where a load's processes meet, and when they last did


def _enlist(barrier, met_at):
    global _barrier, _met_at
    _barrier, _met_at = barrier, met_at


def _note_meeting():
    _met_at.value = perf_counter()


def meet():
    """Waits for the load's other processes. Gives all of them the same instant, on a clock that
    they share."""
    _barrier.wait(LONGEST_WAIT)
    return _met_at.value


def processes(count=MOST, start="spawn"):
    context = multiprocessing.get_context(start)
    shared = context.Barrier(count, _note_meeting), context.RawValue("d")
    return ProcessPoolExecutor(count, context, _enlist, shared)


def _or_break_up(job):
    try:
        return job()
    except BaseException:
        _barrier.abort()
        raise


def forked(jobs):
    """The results of `jobs`, each run in a new process. Call it only in a launcher."""
    gc.collect()  # or one may be due in each child, where it would copy every page
    with processes(len(jobs), "fork") as pool:
        futures = [pool.submit(_or_break_up, job) for job in jobs]
    # The error to raise is the one that broke the barrier.
    for future in sorted(futures, key=lambda it: isinstance(it.exception(), BrokenBarrierError)):
        future.result()
    return [future.result() for future in futures]


def siblings():
    """In a forked job: the ids of all the processes of its load, with its own."""
    return [process.pid for process in psutil.Process().parent().children()]


def _import_from(code):
    if code:
        sys.path.insert(0, str(code))
        import rla

        assert Path(rla.__file__).is_relative_to(code), rla.__file__


@contextmanager
def launcher(code=None):
    """Gives a function that makes a call in another process, which has rla from the folder `code`.

    That process only imports and forks, so each load gets fresh clients without the time that
    starting Python takes. This process could not fork them, as it has gRPC's threads.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _import_from, (code,)) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def cpu_seconds(pids):
    """What those processes have used, in all their threads and in the kernel. psutil counts in
    ticks of 10 ms, which is too coarse for 32 processes that share a second."""
    library, clock, total = ctypes.CDLL(None), ctypes.c_int(), 0.0
    for pid in pids:
        if library.clock_getcpuclockid(pid, ctypes.byref(clock)):
            raise ProcessLookupError(pid)
        total += clock_gettime(clock.value)
    return total
