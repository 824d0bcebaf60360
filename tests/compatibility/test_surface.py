import ast
import inspect
import itertools
from pathlib import Path

from tests.compatibility import surface

ROOT = Path(__file__).parents[2]


def test_the_public_surface_is_as_pinned():
    pinned = Path(surface.__file__).with_suffix(".txt").read_text(encoding="utf-8")
    assert list(surface.lines()) == pinned.splitlines()


def documented_assignments():
    for path in itertools.chain(*(ROOT.glob(f"{d}/**/*.py") for d in ("core", "transports"))):
        module = ast.parse(path.read_bytes())
        branches = [node.orelse for node in ast.walk(module) if isinstance(node, ast.If)]
        for node, following in itertools.pairwise(itertools.chain(module.body, *branches)):
            match node, following:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str())):
                    yield name


def test_every_public_name_has_a_docstring():
    assignments, missing = set(documented_assignments()), []
    for _, name, value in surface.public_names():
        if inspect.isclass(value) and value.__module__.startswith("rla."):
            missing += [] if vars(value).get("__doc__") else [name]
            missing += [f"{name}.{n}" for n, _, f in surface.members(value) if not f.__doc__]
        elif not (value.__doc__ if inspect.isfunction(value) else name in assignments):
            missing.append(name)
    assert missing == []
