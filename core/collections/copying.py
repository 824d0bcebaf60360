"""`evolve`: a copy of a frozen attrs instance, with some fields replaced.

It does what `attrs.evolve` does, and type checkers take it for that function. But `attrs.evolve`
looks the fields up at every call, and a state machine makes several copies in each step. So this
one compiles a function for each class, once, as attrs does for `__init__`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs

_KEPT = object()  # stands for a field that is not replaced


class _Copiers(dict[type, Callable[..., Any]]):
    def __missing__(self, cls: type) -> Callable[..., Any]:
        fields = [field for field in attrs.fields(cls) if field.init]
        parameters = ", ".join(f"{field.alias}=_KEPT" for field in fields)
        arguments = ", ".join(
            f"{f'{field.alias}=' if field.kw_only else ''}"
            f"_old.{field.name} if {field.alias} is _KEPT else {field.alias}"
            for field in sorted(fields, key=lambda field: field.kw_only)
        )
        source = f"lambda _old, /, {parameters}: _class({arguments})"
        copier: Callable[..., Any] = eval(source, {"_class": cls, "_KEPT": _KEPT})
        self[cls] = copier
        return copier


_COPIERS = _Copiers()

if TYPE_CHECKING:
    from attrs import evolve
else:

    def evolve(instance, /, **changes):
        return _COPIERS[type(instance)](instance, **changes)


__all__ = ["evolve"]
