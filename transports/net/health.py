"""What keeps a running replica from being of use, although it still answers.

A replica whose disk hangs answers heartbeats and old reads, and one whose certificate has expired
keeps the connections that it has. Its state machine sees neither, so both are judged here, once
for the probes, the metrics, the log and `Status`.
"""

from typing import Literal, NamedTuple

from rla.core.cluster import ReplicaState
from rla.core.cluster.replica.machine import with_health
from rla.transports import logs
from rla.transports.net.disk import Disk
from rla.transports.net.driver import TcpDriver
from rla.transports.tls import TLS, validity_of
from rla.transports.validity import Validity

log = logs.logger("rla.replica")


class Ailment(NamedTuple):
    name: Literal["stalled", "invalid certificate"]
    reason: str


class Health:
    """Checks the replica for as long as its loop runs. Any thread may read it."""

    def __init__(self, driver: TcpDriver[ReplicaState], disk: Disk, tls: TLS | None) -> None:
        self._driver, self._disk, self._tls = driver, disk, tls
        self.validity: Validity | None = None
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

    def _check(self) -> None:
        self._disk.probe_if_idle()
        self.validity = validity_of(self._tls) if self._tls else None
        ailment, warning = self.ailment, self.validity.warning() if self.validity else None
        unfit = ailment.reason if ailment else None
        self._driver.state = with_health(self._driver.state, unfit, warning and f"its {warning}")
        if ailment and ailment.name != self._logged:
            log.error("this replica is unfit to serve, as %s", ailment.reason)
        elif self._logged and not ailment:
            log.warning("this replica is fit to serve again")
        self._logged = ailment.name if ailment else None
        self._driver.loop.later(self._disk.tuning.check_seconds, self._check)
