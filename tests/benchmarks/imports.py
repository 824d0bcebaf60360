"""The CPU time that a new process takes to load a client, beside one that loads aetcd.

    python -m tests.benchmarks.imports [CHECKOUT]...

Each other checkout of rla that is named gets a column of its own.
"""

import os
import socket
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

ROOT = Path(__file__).parents[2]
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


def import_times(runs=15, checkouts=None):
    """Print the least of `runs` interleaved runs, and its ratio to `import aetcd`. `checkouts`
    gives the folder for each column's heading, and is by default only this one."""
    checkouts = checkouts or {"rla": ROOT}
    aetcd, times = [], defaultdict(list)
    with tempfile.TemporaryDirectory() as bytecode:
        common = {k: v for k, v in os.environ.items() if not k.startswith("RLA_")}
        common |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
        for _ in range(1 + runs):  # the first run only writes the bytecode
            aetcd.append(_importing("import aetcd", common))
            for case, measure in _CASES.items():
                for heading, folder in checkouts.items():
                    path = str(Path(folder, ".dev").absolute())
                    times[case, heading].append(measure(common | {"PYTHONPATH": path}))
    base = min(aetcd[1:])
    print(f"| CPU time, and its ratio to `import aetcd`'s {base * 1e3:.0f} ms | ", end="")
    print(*checkouts, sep=" | ", end=" |\n")
    print("| --- " * (1 + len(checkouts)) + "|")
    for case in _CASES:
        least = [min(times[case, heading][1:]) for heading in checkouts]
        cells = [f"{seconds * 1e3:.0f} ms, {seconds / base:.2f}" for seconds in least]
        print(f"| {case} | {' | '.join(cells)} |")


if __name__ == "__main__":
    import_times(checkouts={"rla": ROOT} | {folder: folder for folder in sys.argv[1:]})
