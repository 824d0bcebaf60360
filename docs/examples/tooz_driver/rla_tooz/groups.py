"""Groups. Each is one compare-and-set register, so that nobody joins a group as it is deleted.

A member counts while its coordinator's session lasts: an entry of a map, which expires unless a
heartbeat sets it again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote, unquote_to_bytes
from uuid import uuid4

from tooz import coordination

from rla.adt.blocking import CASRegister, Map
from rla.transports.blocking import BlockingClient


@dataclass
class Member:
    session: str
    capabilities: bytes


Members = dict[bytes, Member]


@dataclass
class Group:
    exists: bool  # rla cannot delete a name on a condition, so a deleted group keeps its register
    members: Members = field(default_factory=dict)


class Groups:
    """The groups of one namespace, for one member in one session."""

    def __init__(self, client: BlockingClient, namespace: str, me: bytes, ttl: float) -> None:
        self._client, self._prefix, self._me, self._ttl = client, f"{namespace}/groups/", me, ttl
        self._sessions, self._session = (
            Map(client, f"{namespace}/sessions", str, bytes),
            uuid4().hex,
        )

    def renew_session(self) -> None:
        self._sessions.set(self._session, self._me, ttl=self._ttl)

    def end_session(self) -> None:
        self._sessions.delete(self._session)

    def ids(self) -> list[bytes]:
        names = self._client.plain.names(self._prefix)
        ids = [unquote_to_bytes(name.removeprefix(self._prefix)) for name in names]
        return [id for id in ids if (group := self._register(id).read()) and group.exists]

    def create(self, id: bytes) -> None:
        def created(group: Group | None) -> Group:
            if group and group.exists:
                raise coordination.GroupAlreadyExist(id)
            return Group(exists=True)

        self._register(id).update(created)

    def delete(self, id: bytes) -> None:
        def deleted(members: Members) -> Group:
            if members:
                raise coordination.GroupNotEmpty(id)
            return Group(exists=False)

        self._change(id, deleted)

    def join(self, id: bytes, capabilities: bytes) -> None:
        def joined(members: Members) -> Group:
            if self._me in members:
                raise coordination.MemberAlreadyExist(id, self._me)
            return Group(True, members | {self._me: Member(self._session, capabilities)})

        self.renew_session()
        self._change(id, joined)

    def update(self, id: bytes, capabilities: bytes) -> None:
        def updated(members: Members) -> Group:
            session = _find(members, id, self._me).session
            return Group(True, members | {self._me: Member(session, capabilities)})

        self._change(id, updated)

    def leave(self, id: bytes) -> None:
        def left(members: Members) -> Group:
            _find(members, id, self._me)
            return Group(True, {key: each for key, each in members.items() if key != self._me})

        self._change(id, left)

    def members(self, id: bytes) -> Members:
        return self._live(id, self._register(id).read())

    def member(self, id: bytes, member_id: bytes) -> Member:
        return _find(self.members(id), id, member_id)

    def _change(self, id: bytes, change: Callable[[Members], Group]) -> None:
        """Not `update`, whose function could not read the sessions."""
        register = self._register(id)
        while True:
            group = register.read()
            if register.compare_and_set(group, change(self._live(id, group))):
                return

    def _live(self, id: bytes, group: Group | None) -> Members:
        """The sessions are read after the group, or one who has just joined would seem dead."""
        if not (group and group.exists):
            raise coordination.GroupNotCreated(id)
        sessions = self._sessions.read()
        return {key: each for key, each in group.members.items() if each.session in sessions}

    def _register(self, id: bytes) -> CASRegister[Group]:
        return CASRegister(self._client, self._prefix + quote(id), Group)


def _find(members: Members, group_id: bytes, member_id: bytes) -> Member:
    if member_id not in members:
        raise coordination.MemberNotJoined(group_id, member_id)
    return members[member_id]
