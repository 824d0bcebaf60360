"""Patroni's distributed configuration store (DCS), as one CASMap whose keys are Patroni's paths.

Patroni requires the module and the class to be named after their section of its configuration.
"""

import json
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from threading import Thread
from typing import Any, Literal, TypeVar

from patroni.dcs import AbstractDCS, Cluster, Leader
from patroni.exceptions import DCSError, PatroniFatalException
from patroni.postgresql.mpp import AbstractMPP

from rla.adt import CASMap
from rla.core import Conflict, RlaError
from rla.transports.blocking import TLS, BlockingClient, connect
from rla_patroni.cluster import Entries, cluster_of, under

R = TypeVar("R")
Keys = CASMap[str, str]

MAP_NAME = "patroni"

logger = logging.getLogger(__name__)


class RlaDCSError(DCSError):
    """rla did not answer within retry_timeout, or refused the call."""


class Rla(AbstractDCS):
    def __init__(
        self, config: dict[str, Any], mpp: AbstractMPP, client: BlockingClient | None = None
    ) -> None:
        super().__init__(config, mpp)
        self._client = client or _connect(config)
        self._ttl = int(config.get("ttl", 30))
        self._retry_timeout = int(config.get("retry_timeout", 10))
        self._follower = Thread(target=self._follow_leader, name="rla leader watch", daemon=True)

    @property
    def ttl(self) -> int:
        return self._ttl

    def set_ttl(self, ttl: int) -> None:
        if ttl != self._ttl:
            self._ttl = ttl
            self.event.set()  # renew the keys now: their old ttl may be shorter than a new loop

    def set_retry_timeout(self, retry_timeout: int) -> None:
        self._retry_timeout = retry_timeout

    # Patroni expects a DCSError from loading the cluster and from acquiring or renewing the leader
    # key, and False from any other call that fails.

    def _run(self, work: Callable[[Keys], Awaitable[R]]) -> R | Literal[False]:
        """Gives False if a condition fails. All of `work` has to fit in retry_timeout, because
        Patroni counts on that to demote a primary before its leader key expires."""
        # A single call gives up a little sooner, since its error names the silent replicas.
        keys = CASMap(self._client.with_timeout(0.95 * self._retry_timeout), MAP_NAME, str, str)
        try:
            return self._client.run(work(keys), timeout=self._retry_timeout)
        except Conflict:
            return False
        except RlaError as error:
            logger.error("a call to rla failed: %s", error)
            raise RlaDCSError(str(error)) from error

    def _try(self, work: Callable[[Keys], Awaitable[R]]) -> R | Literal[False]:
        try:
            return self._run(work)
        except RlaDCSError:
            return False

    def _set(self, path: str, value: str, version: int | None = None) -> bool:
        return bool(self._try(lambda keys: keys.set(path, value, if_version=version)))

    # Reading

    def _load_cluster(
        self, path: str, loader: Callable[[str], Cluster | dict[int, Cluster]]
    ) -> Cluster | dict[int, Cluster]:
        return loader(path)

    def _postgresql_cluster_loader(self, path: str) -> Cluster:
        return cluster_of(self._entries(path))

    def _mpp_cluster_loader(self, path: str) -> dict[int, Cluster]:
        entries = self._entries(path)
        groups = filter(self.mpp.group_re.match, {key.partition("/")[0] for key in entries})
        return {int(group): cluster_of(under(f"{group}/", entries)) for group in groups}

    def _entries(self, path: str) -> Entries:
        async def read(keys: Keys) -> Entries:
            entries = await keys.entries(path)
            if self.leader_path.startswith(path) and self.leader_path not in entries:
                # A listing is no snapshot, so `sync` and `status` may be older than the leader's
                # departure. They decide who may succeed it, and a second listing has its last word.
                return await keys.entries(path)
            return entries

        return under(path, self._run(read) or {})

    # The leader key

    def attempt_to_acquire_leader(self) -> bool:
        return self._run(self._claim)

    def take_leader(self) -> bool:
        return self._try(self._claim)

    async def _claim(self, keys: Keys) -> bool:
        """Set the leader key, unless another node has it."""

        def claimed(holder: str | None) -> str:
            if holder not in (None, self._name):
                raise Conflict(f"{holder} is the leader")
            return str(self._name)

        await keys.update(self.leader_path, claimed, self._ttl)
        return True

    def _update_leader(self, leader: Leader) -> bool:
        async def renew(keys: Keys) -> bool:
            try:
                return await keys.touch(self.leader_path, self._ttl, if_version=int(leader.version))
            except Conflict:  # if the key has only expired, the primary need not step down
                return await self._claim(keys)

        return leader.name == self._name and self._run(renew)

    def _delete_leader(self, leader: Leader) -> bool:
        async def resign(keys: Keys) -> bool:
            held = await keys.entry(self.leader_path)  # `leader` may be older than our last claim
            if held is None or held.value != self._name:
                return False
            return await keys.delete(self.leader_path, if_version=held.version)

        return self._try(resign)

    def watch(self, leader_version: int | None, timeout: float) -> bool:
        if self._follower.ident is None:
            self._follower.start()
        try:
            return super().watch(leader_version, timeout)
        finally:
            self.event.clear()

    def _follow_leader(self) -> None:
        """Wake Patroni's loop whenever the leader key goes, or goes to another node."""
        leaders = self._client.iterate(
            CASMap(self._client, MAP_NAME, str, str).watch(self.leader_path)
        )
        while True:
            try:
                if (held := next(leaders)) is None or held.value != self._name:
                    self.event.set()
            except RlaError as error:  # the loop still polls, and reports an outage itself
                logger.debug("the watch of the leader key failed: %s", error)
                time.sleep(1)

    # The other keys

    def touch_member(self, data: dict[str, Any]) -> bool:
        value = json.dumps(data, separators=(",", ":"))
        return bool(self._try(lambda keys: keys.set(self.member_path, value, self._ttl)))

    def initialize(self, create_new: bool = True, sysid: str = "") -> bool:
        return self._set(self.initialize_path, sysid, 0 if create_new else None)

    def cancel_initialization(self) -> bool:
        return self._try(lambda keys: keys.delete(self.initialize_path))

    def set_config_value(self, value: str, version: int | None = None) -> bool:
        return self._set(self.config_path, value, version)

    def set_failover_value(self, value: str, version: int | None = None) -> bool:
        return self._set(self.failover_path, value, version)

    def set_history_value(self, value: str) -> bool:
        return self._set(self.history_path, value)

    def _write_status(self, value: str) -> bool:
        return self._set(self.status_path, value)

    def _write_leader_optime(self, last_lsn: str) -> bool:
        return self._set(self.leader_optime_path, last_lsn)

    def _write_failsafe(self, value: str) -> bool:
        return self._set(self.failsafe_path, value)

    def set_sync_state_value(self, value: str, version: int | None = None) -> int | Literal[False]:
        return self._try(lambda keys: keys.set(self.sync_path, value, if_version=version))

    def delete_sync_state(self, version: int | None = None) -> bool:
        return self._try(lambda keys: keys.delete(self.sync_path, if_version=version))

    def delete_cluster(self) -> bool:
        async def delete(keys: Keys) -> bool:
            for path in await keys.entries(self.client_path("")):
                await keys.delete(path)
            return True

        return self._try(delete)


def _connect(config: Mapping[str, Any]) -> BlockingClient:
    """What the section leaves out comes from RLA_CLUSTER and RLA_TLS_*."""
    ca, cert, key = files = [config.get(name) for name in ("cacert", "cert", "key")]
    if any(files) and not all(files):
        raise PatroniFatalException("rla: TLS needs all of cacert, cert and key")
    try:
        tls = TLS(ca=ca, cert=cert, key=key) if ca and cert and key else None
        return connect(config.get("hosts"), tls=tls)
    except RlaError as error:
        raise PatroniFatalException(f"rla: {error}") from error
