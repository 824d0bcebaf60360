"""`make releases` forgives a private name that is gone, and never a public one."""

import sys

import pytest

from rla.core import Unavailable
from tests.compatibility.releases import private_names
from tests.compatibility.releases.checkout import with_lenient_imports

SOURCE = "from rla.core import (\n    Lost,\n    Unavailable as Kept,\n)\n"


def test_a_public_name_that_is_gone_fails():
    with pytest.raises(ImportError, match="Lost"):
        exec(with_lenient_imports(SOURCE, {"rla.core.Lost"}), {})


def test_a_private_one_skips_only_what_uses_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "private_names", private_names)
    exec(with_lenient_imports(SOURCE, set()), scope := {})
    assert scope["Kept"] is Unavailable
    with pytest.raises(pytest.skip.Exception, match=r"rla\.core\.Lost"):
        scope["Lost"]()
