"""Async handles on a blocking client, whose calls must not pass for their results."""

from functools import cache

from rla.core.machine.pending_calls import guard_calls


def is_blocking(client: object) -> bool:
    return hasattr(client, "iterate")


def guard(handle: object, client: object) -> None:
    """For a handle's constructor. It changes the class, so other clients' calls cost no more."""
    if is_blocking(client):
        cls: type = type(handle)
        handle.__class__ = _guarded(cls)


@cache
def _guarded(cls: type) -> type:
    namespace = {"__slots__": (), "__module__": cls.__module__, "__doc__": cls.__doc__}
    return guard_calls(type(cls.__name__, (cls,), namespace))
