"""The coordinator: tooz's interface, on the groups, locks and leaders of the other modules."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import tooz
from oslo_utils.netutils import SplitResult
from tooz import coordination, utils
from tooz.coordination import Capabilities, Characteristics, CoordAsyncResult

from rla.core import Unavailable
from rla.transports.blocking import BlockingClient, connect
from rla_tooz.errors import translated
from rla_tooz.groups import Groups
from rla_tooz.leaders import Leaders
from rla_tooz.locks import RlaLock

R = TypeVar("R")


class _Started(NamedTuple):
    client: BlockingClient
    groups: Groups
    leaders: Leaders
    worker: ThreadPoolExecutor  # of one thread, so that requests take effect in order


class RlaDriver(coordination.CoordinationDriverCachedRunWatchers):
    CHARACTERISTICS = (
        Characteristics.DISTRIBUTED_ACROSS_THREADS,
        Characteristics.DISTRIBUTED_ACROSS_PROCESSES,
        Characteristics.DISTRIBUTED_ACROSS_HOSTS,
        Characteristics.CAUSAL,
    )

    def __init__(self, member_id: bytes, parsed_url: SplitResult, options: dict[str, Any]) -> None:
        super().__init__(_binary(member_id), parsed_url, options)
        self._addresses = parsed_url.netloc or None
        self._namespace = parsed_url.path.strip("/") or "tooz"
        self._ttl = _seconds(utils.collapse(options).get("timeout", 30))
        self._parts: _Started | None = None
        self._acquired: set[RlaLock] = set()

    @property
    def _running(self) -> _Started:
        if self._parts is None:
            raise tooz.ToozError("the coordinator is not started: call start() first")
        return self._parts

    def _start(self) -> None:
        with translated():
            client = connect(self._addresses)
            groups = Groups(client, self._namespace, self._member_id, self._ttl)
            try:
                groups.renew_session()
            except BaseException:
                client.close()
                raise
        leaders = Leaders(client, self._namespace, self._member_id, self._ttl)
        self._parts = _Started(client, groups, leaders, ThreadPoolExecutor(1, "rla tooz"))

    def _stop(self) -> None:
        (client, groups, leaders, worker), self._parts = self._running, None
        worker.shutdown()
        # Without a quorum, all of these expire by themselves.
        with translated(), closing(client), suppress(Unavailable, coordination.ToozConnectionError):
            leaders.resign_all()
            for lock in list(self._acquired):
                lock.release()
            groups.end_session()

    def heartbeat(self) -> float:
        with translated():
            self._running.groups.renew_session()
        return self._ttl

    def _request(self, work: Callable[[Groups], R]) -> CoordAsyncResult[R]:
        future = self._running.worker.submit(work, self._running.groups)
        return coordination.CoordinatorResult(future, translated)

    def create_group(self, group_id: bytes) -> CoordAsyncResult[None]:
        return self._request(lambda groups: groups.create(group_id))

    def delete_group(self, group_id: bytes) -> CoordAsyncResult[None]:
        return self._request(lambda groups: groups.delete(group_id))

    def get_groups(self) -> CoordAsyncResult[list[bytes]]:
        return self._request(Groups.ids)

    def join_group(
        self, group_id: bytes, capabilities: Capabilities | None = None
    ) -> CoordAsyncResult[None]:
        packed = utils.dumps(capabilities)

        def join(groups: Groups) -> None:
            groups.join(group_id, packed)
            self._joined_groups.add(group_id)

        return self._request(join)

    def leave_group(self, group_id: bytes) -> CoordAsyncResult[None]:
        def leave(groups: Groups) -> None:
            groups.leave(group_id)
            self._joined_groups.discard(group_id)

        return self._request(leave)

    def update_capabilities(
        self, group_id: bytes, capabilities: Capabilities
    ) -> CoordAsyncResult[None]:
        packed = utils.dumps(capabilities)
        return self._request(lambda groups: groups.update(group_id, packed))

    def get_members(self, group_id: bytes) -> CoordAsyncResult[set[bytes]]:
        return self._request(lambda groups: set(groups.members(group_id)))

    def get_members_with_capabilities(
        self, group_id: bytes
    ) -> CoordAsyncResult[dict[bytes, Capabilities | None]]:
        return self._request(
            lambda groups: {
                member_id: utils.loads(member.capabilities)
                for member_id, member in groups.members(group_id).items()
            }
        )

    def get_member_capabilities(
        self, group_id: bytes, member_id: bytes
    ) -> CoordAsyncResult[Capabilities | None]:
        return self._request(lambda groups: _capabilities(groups, group_id, member_id))

    def get_member_info(
        self, group_id: bytes, member_id: bytes
    ) -> CoordAsyncResult[dict[str, Any]]:
        return self._request(
            lambda groups: {"capabilities": _capabilities(groups, group_id, member_id)}
        )

    def get_lock(self, name: bytes) -> RlaLock:
        key = f"{self._namespace}/locks/{quote(name)}"
        with translated():
            return RlaLock(name, self._running.client, key, self._ttl, self._acquired)

    def get_leader(self, group_id: bytes) -> CoordAsyncResult[Any]:
        """Gives None if there is no leader, which tooz's own annotation leaves out."""
        leaders = self._running.leaders
        return self._request(lambda _: leaders.leader(group_id))

    def stand_down_group_leader(self, group_id: bytes) -> bool:
        with translated():
            return self._running.leaders.resign(group_id)

    def run_elect_coordinator(self) -> None:
        for group_id, hooks in list(self._hooks_elected_leader.items()):
            with translated():
                is_elected = bool(hooks) and self._running.leaders.stand(group_id)
            if is_elected:
                hooks.run(coordination.LeaderElected(group_id, self._member_id))

    def run_watchers(self, timeout: float | None = None) -> list[Any]:
        results = super().run_watchers(timeout)
        self.run_elect_coordinator()
        return results


def _capabilities(groups: Groups, group_id: bytes, member_id: bytes) -> Capabilities | None:
    packed = groups.member(group_id, _binary(member_id)).capabilities
    capabilities: Capabilities | None = utils.loads(packed)
    return capabilities


def _binary(member_id: bytes | str) -> bytes:
    return utils.to_binary(member_id, "utf-8")


def _seconds(timeout: str | float) -> float:
    with suppress(ValueError):
        if 0.1 <= float(timeout) < math.inf:
            return float(timeout)
    raise tooz.ToozError(f"the option timeout is a number of seconds from 0.1 up, not {timeout!r}")
