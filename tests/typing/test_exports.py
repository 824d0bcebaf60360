"""A user can name every type that a public signature uses."""

import ast
import inspect
import runpy
import sys
import textwrap
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, get_args, get_origin

import attrs

from tests.compatibility import surface


@cache
def annotations_of(function):
    """From the source, since at run time an alias has lost its name."""
    function = inspect.unwrap(function)
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    found = [each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)]
    return [(function.__module__, each) for each in (*found, node.returns) if each]


def fields_of(name, cls):
    private = surface.PRIVATE_FIELDS.get(name, ())
    for node in ast.parse(inspect.getsource(cls)).body[0].body:
        if isinstance(node, ast.AnnAssign) and node.target.id[0] != "_":
            yield from [] if node.target.id in private else [(cls.__module__, node.annotation)]


def signatures(name, value):
    if inspect.isfunction(value):
        yield from annotations_of(value)
    elif inspect.isclass(value) and value.__module__.startswith("rla."):
        yield from fields_of(name, value)
        for _, _, function in surface.members(value):
            yield from annotations_of(function)
        is_ours = getattr(value.__init__, "__module__", "").startswith("rla.")
        if is_ours and not attrs.has(value) and name not in surface.MADE_FOR_THE_USER:
            yield from annotations_of(value.__init__)


def names_in(annotation):
    match annotation:
        case ast.Name() | ast.Attribute():
            yield ast.unparse(annotation)
        case ast.Subscript(ast.Name("Literal")):
            pass
        case ast.Constant(str(quoted)):
            yield from names_in(ast.parse(quoted, mode="eval").body)
        case _:
            for child in ast.iter_child_nodes(annotation):
                yield from names_in(child)


def unexported(public):
    """The names in the signatures of `public` for which a user could write nothing."""
    exported = [value for _, _, value in public]

    def is_exported(meaning):
        return any(meaning is each for each in exported)

    def is_writable(meaning):
        if is_exported(meaning) or isinstance(meaning, TypeVar | ParamSpec):
            return True
        if parts := get_args(meaning):  # an alias, which can be spelt out
            return all(map(is_writable, (get_origin(meaning), *parts)))
        if isinstance(meaning, list):
            return all(map(is_writable, meaning))
        return not getattr(meaning, "__module__", "").startswith("rla.")

    for _, name, value in public:
        for module, annotation in signatures(name, value):
            for used in names_in(annotation):
                meaning = eval(used, vars(sys.modules[module]))
                # At run time, an alias that only type checkers have is some other class.
                is_stand_in = inspect.isclass(meaning) and not used.endswith(meaning.__name__)
                if not (is_exported if is_stand_in else is_writable)(meaning):
                    yield f"{used}, in {name}"


def test_every_type_in_a_public_signature_is_exported():
    # `delete` gives a `Coroutine` that has already ended. It has a class of its own only so that
    # type checkers do not ask for it to be awaited.
    assert set(unexported(list(surface.public_names()))) == {"_Finished, in BlockingClient"}


def test_a_class_or_an_alias_that_is_not_exported_is_noticed():
    hidden = {"BlockingCaller", "ValueType", "Member", "Learn", "Effect"}
    public = [each for each in surface.public_names() if each[1] not in hidden]
    found = {each.partition(",")[0] for each in unexported(public)}
    assert found == {"BlockingCaller", "ValueType", "Member", "Step", "_Finished"}  # Step has Learn


def test_every_public_generic_is_subscripted_for_the_type_checkers():
    source = Path(__file__).with_name("generics.py").read_text()
    generics = [
        f"{package.rpartition('.')[2]}.{name}["
        for package, name, value in surface.public_names()
        if getattr(value, "__parameters__", ())
    ]
    assert len(generics) > 50 and [each for each in generics if each not in source] == []
    runpy.run_path(str(Path(__file__).with_name("generics.py")))  # annotations are evaluated
