"""What the handles of `rla.adt.blocking` share. Each holds an async handle, and runs its calls."""

from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Generic, Protocol, TypeVar, cast

from rla.adt.guard import is_blocking
from rla.adt.handle import Handle
from rla.core import Caller, InvalidValue
from rla.core.codec.codec import show

H = TypeVar("H")
R = TypeVar("R")
V = TypeVar("V")


class BlockingCaller(Caller, Protocol):
    """What a blocking handle needs of a client."""

    def run(self, work: Awaitable[R], /, *, timeout: float | None = None) -> R:
        """The result of a call on an async handle."""
        ...

    def iterate(self, values: AsyncIterable[R], /, *, timeout: float | None = None) -> Iterator[R]:
        """The values of an async handle's `watch()`."""
        ...


class Twin(Generic[H]):
    """A subclass that names the async class it is `of` takes the docstrings that it lacks."""

    def __init_subclass__(cls, of: type | None = None) -> None:
        super().__init_subclass__()
        if of:
            cls.__doc__ = cls.__doc__ or of.__doc__
            for name, member in vars(cls).items():
                if not name.startswith("_") and not member.__doc__:
                    member.__doc__ = getattr(of, name).__doc__

    def __init__(self, client: BlockingCaller, handle: H) -> None:
        if not is_blocking(client):
            raise InvalidValue(
                f"a handle from rla.adt.blocking needs a client from rla.transports.blocking, not "
                f"{show(client)}: with this one, use the handle from rla.adt"
            )
        self._client, self._run, self._async = client, client.run, handle

    def __repr__(self) -> str:
        return f"<blocking {repr(self._async)[1:]}"


class WatchedTwin(Twin[H], Generic[H, V]):
    """The twin of a `Handle[V]`."""

    def watch(
        self, *, stale_after: float | None = None, timeout: float | None = None
    ) -> Iterator[V]:
        """The present value, and then later ones as the object changes, for a `for` loop.

        `stale_after` is as for the async handle. Waiting more than `timeout` seconds for one value
        raises TimedOut. After either, the iterator can go on.
        """
        return self._client.iterate(self._handle().watch(stale_after=stale_after), timeout=timeout)

    def wait_until(self, condition: Callable[[V], bool], *, timeout: float | None = None) -> V:
        """The first value for which `condition` holds. Raises TimedOut after `timeout` seconds."""
        return self._run(self._handle().wait_until(condition), timeout=timeout)

    def _handle(self) -> Handle[V]:
        return cast("Handle[V]", self._async)  # the bound of H could not mention V


class Block(Generic[R]):
    """An `async with` as a `with`."""

    def __init__(self, client: BlockingCaller, block: AbstractAsyncContextManager[R]) -> None:
        self._run, self._block = client.run, block

    def __enter__(self) -> R:
        return self._run(self._block.__aenter__())

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        return self._run(self._block.__aexit__(kind, error, traceback))
