"""The leaders of groups. tooz polls for leadership, where rla's `campaign` waits for it."""

from contextlib import AsyncExitStack, suppress
from urllib.parse import quote

from rla.adt import Election, Held
from rla.core import LeaseLost
from rla.transports.blocking import BlockingClient, TimedOut

_CAMPAIGN_SECONDS = 2.0  # spent only by one who saw no leader, and then lost the race


class Leaders:
    def __init__(self, client: BlockingClient, namespace: str, me: bytes, ttl: float) -> None:
        self._client, self._prefix, self._me, self._ttl = client, f"{namespace}/leaders/", me, ttl
        self._terms: dict[bytes, tuple[Held, AsyncExitStack]] = {}

    def leader(self, group_id: bytes) -> bytes | None:
        return self._client.run(self._election(group_id).leader())

    def stand(self, group_id: bytes) -> bool:
        """Whether this call made us the leader."""
        if self._leads(group_id) or self.leader(group_id) is not None:
            return False
        term, campaign = AsyncExitStack(), self._election(group_id).campaign(self._me)
        try:
            held = self._client.run(term.enter_async_context(campaign), timeout=_CAMPAIGN_SECONDS)
        except TimedOut:
            return False
        self._terms[group_id] = held, term
        return True

    def resign(self, group_id: bytes) -> bool:
        """Whether we were the leader until now."""
        if term := self._terms.pop(group_id, None):
            with suppress(LeaseLost):
                self._client.run(term[1].aclose())
                return True
        return False

    def resign_all(self) -> None:
        for group_id in list(self._terms):
            self.resign(group_id)

    def _leads(self, group_id: bytes) -> bool:
        if term := self._terms.get(group_id):
            with suppress(LeaseLost):
                self._client.run(term[0].check())
                return True
            self.resign(group_id)
        return False

    def _election(self, group_id: bytes) -> Election[bytes]:
        return Election(self._client, self._prefix + quote(group_id), bytes, self._ttl)
