"""What keeps a running replica from being of use, although it still answers.

A replica whose disk hangs answers heartbeats and old reads, and one whose certificate has expired
keeps the connections that it has. Its state machine sees neither, so both are judged here, once
for the probes, the metrics, the log and `Status`.
"""

from typing import Literal, NamedTuple

from rla.transports import logs
from rla.transports.net.disk import Disk
from rla.transports.net.loop import Loop
from rla.transports.tls import TLS, validity_of

log = logs.logger("rla.replica")


class Ailment(NamedTuple):
    name: Literal["stalled", "invalid certificate"]
    reason: str


class Health:
    """Checks the replica for as long as `loop` runs. Any thread may read it."""

    def __init__(self, loop: Loop, disk: Disk, tls: TLS | None) -> None:
        self._loop, self._disk, self._tls = loop, disk, tls
        self.validity = tls and validity_of(tls)
        self._logged: str | None = None  # the name of the ailment that was last logged
        self._check()

    @property
    def ailment(self) -> Ailment | None:
        if self._disk.is_stalled:
            seconds = self._disk.tuning.stall_seconds
            return Ailment("stalled", f"its disk has not finished a write for over {seconds:g} s")
        if self.validity and (fault := self.validity.fault()):
            return Ailment("invalid certificate", f"its {fault}")
        return None

    @property
    def warning(self) -> str | None:
        """Of an ailment that is to come."""
        warning = self.validity and self.validity.warning()
        return f"its {warning}" if warning else None

    def _check(self) -> None:
        self._disk.probe_if_idle()
        self.validity = self._tls and validity_of(self._tls)
        ailment = self.ailment
        if ailment and ailment.name != self._logged:
            log.error("this replica is unfit to serve, as %s", ailment.reason)
        elif self._logged and not ailment:
            log.warning("this replica is fit to serve again")
        self._logged = ailment.name if ailment else None
        self._loop.later(self._disk.tuning.check_seconds, self._check)
