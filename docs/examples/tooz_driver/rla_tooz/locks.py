"""tooz's lock, which answers with True or False where rla's raises."""

import tooz
from tooz import locking, utils

from rla.adt.blocking import Held, Lock
from rla.core import LeaseLost
from rla.transports.blocking import BlockingClient
from rla_tooz.errors import translated


class RlaLock(locking.Lock):
    def __init__(
        self, name: bytes, client: BlockingClient, key: str, ttl: float, acquired: set["RlaLock"]
    ) -> None:
        """It is in `acquired` while it is held, so that its coordinator can release it."""
        super().__init__(name)
        self._client, self._key, self._acquired = client, key, acquired
        self._lock = Lock(client, key, ttl)
        self._held: Held | None = None

    @property
    def token(self) -> int | None:
        """The fencing token, for which tooz has no name, or None if the lock was not acquired."""
        held = self._held
        return held.token if held else None

    def acquire(
        self, blocking: bool = True, shared: bool = False, timeout: float | None = None
    ) -> bool:
        if shared:
            raise tooz.NotImplemented("rla has no shared locks")
        waits, timeout = utils.convert_blocking(blocking, timeout)
        with translated():
            held = self._lock.acquire(timeout if waits else 0)
        if held:
            self._held = held
            self._acquired.add(self)
        return held is not None

    def release(self) -> bool:
        held, self._held = self._held, None
        if held is None:
            return False
        self._acquired.discard(self)
        with translated():
            try:
                self._lock.release()
            except LeaseLost:
                return False
        return True

    def is_still_owner(self) -> bool:
        held = self._held
        if held is None:
            return False
        with translated():
            try:
                held.check()
            except LeaseLost:
                return False
        return True

    def break_(self) -> bool:
        with translated():
            self._client.delete(self._key)
        return True
