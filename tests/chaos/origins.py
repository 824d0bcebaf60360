"""Which process dialled a loopback connection, as Linux's /proc tells. A partition needs to know,
since all processes reach a replica through the same proxy."""

import os
from contextlib import suppress
from pathlib import Path


def dialled(pids):
    """Maps the local and the remote port of each connection of these processes to its process."""
    owners = {}
    for pid in pids:
        with suppress(OSError):  # it has ended
            for descriptor in os.listdir(f"/proc/{pid}/fd"):
                with suppress(OSError):
                    owners[os.readlink(f"/proc/{pid}/fd/{descriptor}")] = pid
    found = {}
    for line in Path("/proc/self/net/tcp").read_text().splitlines()[1:]:
        _, local, remote, *_, inode = line.split()[:10]
        if pid := owners.get(f"socket:[{inode}]"):
            found[_port(local), _port(remote)] = pid
    return found


def _port(address):
    return int(address.partition(":")[2], 16)
