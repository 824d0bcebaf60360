"""What a release's tests get today, when they import a private name that has left its place."""

import pytest

MOVED = {
    "limits": "rla.core.codec",
    "codec_for": "rla.core.codec.values",
    "join_address": "rla.core.machine.address",
    "size_in_bytes": "rla.core.lattices.encoded",
    "check": "rla.verify.history",
    "Recorder": "rla.verify.history",
}
"""Today's homes of the private names on which many tests of public behaviour lean."""


def private(module, name):
    if name in MOVED:
        return getattr(__import__(MOVED[name], fromlist=[name]), name)
    return Gone(f"{module}.{name}")


class Gone:
    """Skips the tests that use it, so that the others in their file can run."""

    def __init__(self, name):
        vars(self)["_name"] = name

    def _skip(self, *arguments, **options):
        pytest.skip(f"the private {self._name} is gone", allow_module_level=True)

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # pytest looks at everything in a module
            raise AttributeError(name)
        self._skip()

    __call__ = __setattr__ = __instancecheck__ = __eq__ = __iter__ = __getitem__ = _skip
    __add__ = __sub__ = __mul__ = __rmul__ = __or__ = __ror__ = __index__ = _skip
    __hash__ = object.__hash__
