"""A partition: which processes cannot reach which replicas."""

from tests.chaos.origins import dialled


class Partition:
    """Nothing passes between `side` and `other`. Any process on neither side reaches both.

    A process is a replica or a contender, which keeps its side if it restarts. None stands for the
    run's own process and its commands. `processes` gives all but those.
    """

    def __init__(self, side, other, processes):
        self._cuts = {pair for a in side for b in other for pair in ((a, b), (b, a))}
        self._processes = processes
        self._callers = {}  # by the ports of a connection

    def severs(self, replica, ports):
        if ports not in self._callers:
            running = {process.pid: process for process in self._processes()}
            found = {known: running[pid] for known, pid in dialled(running).items()}
            self._callers |= {ports: None} | found
        return (self._callers[ports], replica) in self._cuts
