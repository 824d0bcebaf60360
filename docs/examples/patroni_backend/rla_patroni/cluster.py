"""Patroni's records, from the entries that hold them."""

import json
from collections.abc import Mapping

from patroni.dcs import (
    Cluster,
    ClusterConfig,
    Failover,
    Leader,
    Member,
    Status,
    SyncState,
    TimelineHistory,
)

from rla.adt import Entry

Entries = Mapping[str, Entry[str]]


def under(prefix: str, entries: Entries) -> Entries:
    """The entries whose keys start with `prefix`, by the rest of their keys."""
    return {key.removeprefix(prefix): it for key, it in entries.items() if key.startswith(prefix)}


def cluster_of(entries: Entries) -> Cluster:
    """The keys are relative to the cluster's path, such as "leader" and "members/pg1"."""
    members = {
        name: Member.from_node(entry.version, name, None, entry.value)
        for name, entry in under("members/", entries).items()
    }
    leader = None
    if held := entries.get("leader"):
        # The leader's member key may have expired before the leader key.
        member = members.get(held.value) or Member(-1, held.value, None, {})
        leader = Leader(held.version, None, member)
    initialize, config, failover, sync, history, failsafe = map(
        entries.get, ("initialize", "config", "failover", "sync", "history", "failsafe")
    )
    status = entries.get("status") or entries.get("optime/leader")
    return Cluster(
        initialize.value if initialize else None,
        ClusterConfig.from_node(config.version, config.value) if config else None,
        leader,
        Status.from_node(status.value if status else None),
        list(members.values()),
        Failover.from_node(failover.version, failover.value) if failover else None,
        SyncState.from_node(sync.version, sync.value) if sync else SyncState.empty(),
        TimelineHistory.from_node(history.version, history.value) if history else None,
        _topology(failsafe.value) if failsafe else None,
    )


def _topology(text: str) -> dict[str, str] | None:
    """Like Patroni's other keys, a malformed one counts as empty. The leader writes it again."""
    try:
        topology = json.loads(text)
    except ValueError:
        return None
    return topology if isinstance(topology, dict) else None
