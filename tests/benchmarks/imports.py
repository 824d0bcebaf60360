"""The CPU time that a new process takes to load a client, beside one that loads aetcd."""

import os
import socket
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import rla
from tests.benchmarks.contestants import code_of

PATIENCE = 60  # seconds

_BLOCKING = "from rla.transports.blocking import connect; from rla.adt.blocking import Register"
_ASYNCIO = "from rla.transports.asyncio import connect; from rla.adt import Register"


def _cpu_seconds(process):
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime


def _importing(statement, environment):
    """The process ends at once afterwards, so that the interpreter's clean-up is not counted."""
    command = [sys.executable, "-c", f"{statement}; import os; os._exit(0)"]
    process = subprocess.Popen(command, env=environment)
    seconds = _cpu_seconds(process)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return seconds


def _get_until_first_byte(environment):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        cluster = f"--cluster=127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "rla.cli", "get", "x", cluster]
        process = subprocess.Popen(command, env=environment)
        try:
            with listener.accept()[0] as connection:
                connection.settimeout(PATIENCE)
                if not connection.recv(1):
                    raise RuntimeError("`rla get` hung up before it sent anything")
        finally:
            process.kill()
            seconds = _cpu_seconds(process)
    return seconds


_CASES = {
    "importing a blocking client and `Register`": partial(_importing, _BLOCKING),
    "importing an asyncio client and `Register`": partial(_importing, _ASYNCIO),
    "`rla get`, until it sends its first byte": _get_until_first_byte,
}


def table(beside, runs=15):
    """Each figure is the least of `runs` interleaved runs. `beside` may name an earlier release."""
    aetcd, times, folders = [], defaultdict(list), {"rla": Path(rla.__path__[0]).parent}
    with tempfile.TemporaryDirectory() as bytecode, ExitStack() as stack:
        if beside:
            folders[beside] = stack.enter_context(code_of(beside))
        common = {k: v for k, v in os.environ.items() if not k.startswith("RLA_")}
        common |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
        for _ in range(1 + runs):  # the first run only writes the bytecode
            aetcd.append(_importing("import aetcd", common))
            for case, measure in _CASES.items():
                for name, folder in folders.items():
                    times[case, name].append(measure(common | {"PYTHONPATH": str(folder)}))
    base = min(aetcd[1:])
    rows = [[f"CPU time, and its ratio to the {base * 1e3:.0f} ms of `import aetcd`", *folders]]
    for case in _CASES:
        least = [min(times[case, name][1:]) for name in folders]
        rows.append([case, *[f"{it * 1e3:.0f} ms, {it / base:.2f}" for it in least]])
    return rows
