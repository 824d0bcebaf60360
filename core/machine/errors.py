"""Errors that are of two kinds at once."""

from functools import cache

from rla.core.errors import RlaError, Unavailable


def also_unavailable(error: RlaError) -> RlaError:
    """For an update that was refused, and yet may have taken effect, or may still. The error keeps
    its class, for the programs that catch that."""
    if isinstance(error, Unavailable):
        return error
    return uncertain(type(error), f"{error}. Even so, the outcome of this update is unknown.")


def uncertain(kind: type, message: str) -> RlaError:
    """An error that is both an Unavailable and a `kind`."""
    return _uncertain_class(kind)(message)


@cache
def _uncertain_class(kind: type) -> type[RlaError]:
    def pickled(error: RlaError) -> tuple[object, ...]:
        return uncertain, (kind, str(error))

    namespace = {"__module__": kind.__module__, "__reduce__": pickled}
    return type(f"Uncertain{kind.__name__}", (Unavailable, kind), namespace)
