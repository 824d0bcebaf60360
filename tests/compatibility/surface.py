"""The public names, signatures and command-line flags, as text.

    python -m tests.compatibility.surface > tests/compatibility/surface.txt

pins them anew. A line that was released may be widened, but never removed or narrowed.
"""

import ast
import enum
import inspect
import textwrap
from importlib import import_module

import attrs
import typer

from rla.cli.app import _app

PACKAGES = [
    "rla.core",
    "rla.core.cluster",
    "rla.core.node",
    "rla.adt",
    "rla.adt.blocking",
    "rla.transports",
    "rla.transports.trio",
    "rla.transports.asyncio",
    "rla.transports.blocking",
    "rla.transports.memory",
    "rla.transports.conformance",
    "rla.cli",
]
MADE_FOR_THE_USER = {
    "Held",
    "ClientState",
    "ReplicaState",
    "NodeState",
    "Replica",
    "Task",
    "BlockingClient",
    "PlainCalls",
    "Storable",
}
"""Their constructors are private."""

PRIVATE_FIELDS = {"Store": {"view", "writes"}, "Process": {"round", "proposing"}}


def public_names():
    for package in PACKAGES:
        module = import_module(package)
        for name in sorted(module.__all__):
            yield package, name, getattr(module, name)


def members(cls):
    """The public methods and properties that rla gives a class, inherited ones too."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("rla."):
            found |= vars(base)
    for name, member in sorted(found.items()):
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if inspect.isfunction(function) and not name.startswith("_"):
            yield name, member, function


def _signature(function):
    """From the source, which reads the same in every version of Python."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    for argument in node.args.args[:1]:
        if argument.arg == "self":  # no caller passes it
            argument.annotation = None
    prefix = "async " if isinstance(node, ast.AsyncFunctionDef) else ""
    return f"{prefix}({ast.unparse(node.args)}) -> {ast.unparse(node.returns)}"


def _class_lines(name, cls):
    bases = ", ".join(base.__name__ for base in cls.__bases__)
    yield f"class({bases})" if issubclass(cls, Exception) else "class"
    if issubclass(cls, enum.Enum):
        yield from (f".{member.name}" for member in cls)
    elif name in MADE_FOR_THE_USER:
        pass
    elif attrs.has(cls):
        for field in attrs.fields(cls):
            default = "" if field.default is attrs.NOTHING else " (optional)"
            if field.name not in PRIVATE_FIELDS.get(name, ()):
                yield f".{field.name}{default}"
    elif getattr(cls.__init__, "__module__", "").startswith("rla."):
        yield f".__init__ {_signature(cls.__init__)}"
    for member_name, member, function in members(cls):
        kind = "" if member is function else f"{type(member).__name__} "
        yield f".{member_name} {kind}{_signature(function)}"


def _command_lines(command, path):
    context = typer.Context(command)
    for parameter in command.params:
        if getattr(parameter, "hidden", False):
            continue
        words = "/".join(parameter.opts) if parameter.opts[0][0] == "-" else parameter.name.upper()
        notes = ["..."] * (parameter.nargs == -1) + ["(required)"] * parameter.required
        yield " ".join([path, words, *notes])
    for name in command.list_commands(context) if hasattr(command, "list_commands") else ():
        yield from _command_lines(command.get_command(context, name), f"{path} {name}")


def lines():
    for package, name, value in public_names():
        if inspect.isclass(value) and value.__module__.startswith("rla."):
            for line in _class_lines(name, value):
                yield f"{package}.{name}{line if line[0] == '.' else ' ' + line}"
        elif inspect.isfunction(value):
            yield f"{package}.{name} {_signature(inspect.unwrap(value))}"
        else:
            yield f"{package}.{name}"
    yield from _command_lines(typer.main.get_command(_app), "rla")


if __name__ == "__main__":
    print(*lines(), sep="\n")
