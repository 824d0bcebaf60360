"""The rules of the source's layout that import-linter cannot express."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_bytes())
    for package in ("core", "adt", "transports", "verify", "cli")
    for path in (ROOT / package).rglob("*.py")
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in ("_replace", "_fields")


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                yield name
            case ast.Name(name, ast.Store()) | ast.Attribute(ast.Name("self"), name, ast.Store()):
                yield name


def foreign_reads(modules):
    own = defaultdict(set)
    for path, tree in modules.items():
        own[path.parent].update(defined(tree))
    for path, tree in modules.items():
        for node in ast.walk(tree):
            match node:
                case ast.Attribute(_, name) | ast.alias(name) if is_private(name):
                    if name not in own[path.parent]:
                        yield f"{path}:{node.lineno} {name}"


def test_no_module_reads_another_packages_underscored_names():
    assert list(foreign_reads(MODULES)) == []


def test_such_a_read_is_noticed():
    modules = {Path("a/x.py"): ast.parse("_mine = 1"), Path("b/y.py"): ast.parse("x._mine")}
    assert list(foreign_reads(modules)) == ["b/y.py:1 _mine"]


def test_a_type_name_means_one_thing_unless_the_public_surface_has_it_twice():
    places = defaultdict(list)
    for path, tree in MODULES.items():
        for node in tree.body if path != Path("adt/blocking.py") else ():  # twins share names
            match node:
                case ast.ClassDef(name) | ast.AnnAssign(ast.Name(name), ast.Name("TypeAlias")):
                    places[name].append(path)
    twice = {name for name, paths in places.items() if len(paths) > 1}
    assert twice == {"Message", "Send", "Step"}
