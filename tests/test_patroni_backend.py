"""What can be checked of the Patroni backend without Patroni. `make patroni` runs its own tests."""

import ast
import importlib
from pathlib import Path

BACKEND = Path(__file__).parents[1] / "docs" / "examples" / "patroni_backend"


def test_it_imports_only_public_names():
    imports = [
        (node.module, alias.name)
        for path in BACKEND.glob("rla_patroni/*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "rla"
        for alias in node.names
    ]
    assert ("rla.adt", "CASMap") in imports
    for module, name in imports:
        assert name in importlib.import_module(module).__all__
