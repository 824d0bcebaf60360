"""Runs a replica's loop and its commits, with no hand-off between threads while the disk is quick.

One thread reads every ready socket, commits all that they stored, and answers. A second thread, the
stand-in, runs the loop during a commit that takes long, so that a slow disk holds up only what
waits for the disk. It is woken at once for a disk that is usually slow. Otherwise it looks in now
and then, which costs far less than to wake it for each commit.
"""

import contextvars
import threading
from collections.abc import Callable

from rla.core.cluster import Synced
from rla.transports.net.bell import Bell
from rla.transports.net.disk import Disk
from rla.transports.net.poller import Poller


class ReplicaThreads:
    def __init__(self, poller: Poller, disk: Disk, synced: Callable[[Synced], None]) -> None:
        self._poller, self._disk, self._synced = poller, disk, synced
        self._turn = threading.Lock()  # held by whichever thread runs the loop
        self._bell = Bell()  # the stand-in's
        self._commits = 0  # that have begun
        self._is_committing = self._is_dozing = self._is_stopping = False
        self._failure: BaseException | None = None

    def run(self) -> None:
        """Until `stop`, or until a write fails. Nothing that is left unwritten was acknowledged."""
        poller, disk = self._poller, self._disk
        context = contextvars.copy_context()
        stand_in = threading.Thread(
            target=context.run, args=(self._stand_by,), name="rla stand-in", daemon=True
        )
        stand_in.start()
        try:
            with self._turn:
                while not self._is_stopping:
                    poller.dispatch(poller.wait(0 if disk.waiting else None))
                    if disk.waiting or disk.wants_probe:
                        self._commit()
        finally:
            self.stop()
            stand_in.join()
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        """Any thread may call this."""
        self._is_stopping = True
        self._bell.ring()
        self._poller.wake()

    def _commit(self) -> None:
        stores, synced = self._disk.take(), None
        self._commits += 1
        self._is_committing = True
        self._turn.release()
        try:
            if self._is_dozing or self._disk.is_slow:
                self._bell.ring()
            if stores:
                synced = self._disk.commit(stores)
            else:
                self._disk.probe()
        finally:
            self._is_committing = False
            if not self._turn.acquire(blocking=False):
                self._poller.wake()
                self._turn.acquire()
        if synced and not self._is_stopping:
            self._synced(synced)

    def _stand_by(self) -> None:
        while not self._is_stopping:
            seen = self._commits
            self._bell.wait(self._disk.tuning.look_seconds)
            is_same = self._commits == seen
            if self._is_committing and (is_same or self._disk.is_slow):
                self._stand_in()
            elif is_same:
                self._is_dozing = True
                if self._commits == seen and not self._is_stopping:  # else nobody may ring
                    self._bell.wait()
                self._is_dozing = False
                if self._disk.is_slow:
                    self._stand_in()

    def _stand_in(self) -> None:
        if self._turn.acquire(blocking=False):
            try:
                while self._is_committing and not self._is_stopping:
                    self._poller.dispatch(self._poller.wait())
            except BaseException as error:
                self._failure, self._is_stopping = error, True
            finally:
                self._turn.release()
