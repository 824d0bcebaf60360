"""Public names that a package imports on first use, so that a client loads no replica.

The package also imports each such name under `TYPE_CHECKING`, which is how type checkers see it.
Our own modules take these names at their top, so no call ever waits for an import.
"""

from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from typing import Any


def on_first_use(
    package: dict[str, Any], names_by_module: Mapping[str, Iterable[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of the package whose `globals()` are given."""
    modules = {name: module for module, names in names_by_module.items() for name in names}

    def find(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        return package.setdefault(name, getattr(import_module(modules[name]), name))

    return find, lambda: sorted({*package, *modules})
