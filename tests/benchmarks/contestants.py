"""The stores that take turns in one run: rla, etcd, and perhaps an earlier release of rla."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.benchmarks import stores, workers

QUIET = 0.1  # of one core, for all servers together


class Contestant(NamedTuple):
    launch: Callable  # as `workers.launcher` gives
    cluster: Callable  # as `stores.rla_cluster`
    has_cas_map: bool = True


def _has_cas_map():
    import rla.adt

    return hasattr(rla.adt, "CASMap")


@contextmanager
def _cluster_of_release(code, launch, size, links):
    path = os.pathsep.join(filter(None, [str(code), os.environ.get("PYTHONPATH")]))
    with ExitStack() as stack:
        with mock.patch.dict(os.environ, PYTHONPATH=path):
            which = [sys.executable, "-P", "-c", "import rla; print(rla.__file__)"]
            assert subprocess.check_output(which, text=True).startswith(str(code))
            cluster = stack.enter_context(
                stores.rla_cluster(size, links, partial(launch, stores.found))
            )
        yield cluster


@contextmanager
def code_of(commit):
    """The folder from which Python imports an earlier release."""
    # Only --beside needs pytest, through which the helper reports a missing commit.
    import pytest

    from tests.compatibility.old_processes import checked_out

    with tempfile.TemporaryDirectory() as folder:
        try:
            code = checked_out(commit, Path(folder))
        except pytest.skip.Exception as reason:
            sys.exit(f"--beside: {reason}")
        compileall.compile_dir(code, quiet=1)
        yield code


@contextmanager
def _release(commit):
    with code_of(commit) as code, workers.launcher(code) as launch:
        cluster = partial(_cluster_of_release, code, launch)
        yield Contestant(launch, cluster, launch(_has_cas_map))


@contextmanager
def entered(beside=None):
    """The contestants by name. That of an earlier release is its commit, `beside`."""
    with workers.launcher() as launch, ExitStack() as stack:
        earlier = {beside: stack.enter_context(_release(beside))} if beside else {}
        yield {
            "rla": Contestant(launch, stores.rla_cluster),
            "etcd": Contestant(launch, stores.etcd_cluster),
            **earlier,
        }


@contextmanager
def clusters(contestants, links, repeat):
    """A fresh cluster of three for each, by name. Another one comes first in each repeat."""
    names = list(contestants)
    first = repeat % len(names)
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(contestants[name].cluster(3, links))[0]
            for name in names[first:] + names[:first]
        }


def await_quiet(targets):
    """Waits up to 2 s, so that work left over from one load does not slow the next."""
    pids = [pid for target in targets.values() for pid in target.pids]
    for _ in range(20):
        before = workers.cpu_seconds(pids)
        time.sleep(0.1)
        if workers.cpu_seconds(pids) - before < 0.1 * QUIET:
            return
