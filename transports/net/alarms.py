"""Logging that a client's watches have lost contact with the cluster, or regained it."""

from rla.core.cluster import ClientState
from rla.core.cluster.client.machine import alarm_of
from rla.transports import logs

log = logs.logger("rla.client")


def log_contact(before: object, after: object) -> None:
    """Call it with a machine's states on both sides of a timer."""
    if isinstance(before, ClientState) and isinstance(after, ClientState):
        if alarm_of(after) and not alarm_of(before):
            log.warning("lost contact, so watches may be stale: %s", alarm_of(after))
        elif alarm_of(before) and not alarm_of(after):
            log.warning("regained contact with the cluster")
