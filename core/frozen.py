"""`attrs.frozen`, but quicker to define a class with. Type checkers take it for that function.

Most of the time that importing a client takes goes into compiling the methods that attrs writes,
and few of our classes are ever compared, hashed or shown. So here each of those three methods
begins as a stand-in, whose first call has attrs write all three and puts them in place.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final

import attrs

_DEFERRED: Final = ("__eq__", "__hash__", "__repr__")


def _stand_in(cls: type[Any], name: str) -> Callable[..., object]:
    """Not a descriptor: Python would swallow a KeyboardInterrupt that came while one of those was
    finding `__eq__`, and take the objects for unequal."""

    def stand_in(*arguments: object) -> object:
        fields = {
            it.name: attrs.field(eq=it.eq_key or it.eq, hash=it.hash, repr=it.repr, init=it.init)
            for it in attrs.fields(cls)
        }
        written = vars(attrs.make_class(cls.__name__, fields, frozen=True, order=False))
        for method in _DEFERRED:
            if is_stand_in(vars(cls).get(method)):
                setattr(cls, method, written[method])
        return written[name](*arguments)

    return stand_in


def is_stand_in(method: object) -> bool:
    """Whether `method` stands in for one that attrs has yet to write."""
    return getattr(method, "__code__", None) is _STAND_IN


_STAND_IN: Final = _stand_in(object, "").__code__

if TYPE_CHECKING:
    from attrs import frozen
else:

    def frozen(plain=None, /, **options):
        if plain is None or options or issubclass(plain, BaseException):
            return attrs.frozen(plain, **options)
        cls = attrs.frozen(plain, eq=False, repr=False)
        for name in _DEFERRED:
            if name not in vars(plain):
                setattr(cls, name, _stand_in(cls, name))
        return cls


__all__ = ["frozen", "is_stand_in"]
