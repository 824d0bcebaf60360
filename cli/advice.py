"""Which command to use on an object, for whoever has just tried one that is for another type."""

import shlex
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Final, TypeVar

from rla.core import TypeMismatch, Unavailable
from rla.core.cluster.admin import catalogue
from rla.core.cluster.client.proposal.errors import with_article
from rla.core.cluster.protocol.keys import is_map_type
from rla.core.cluster.protocol.object_type import label_of
from rla.transports import Client

R = TypeVar("R")

_COMMANDS: Final = {  # to read, and to change
    "Register[str]": ("get {}", "put {} VALUE"),
    "GrowSet[str]": ("set read {}", "set add {} VALUE"),
    "MaxRegister[int]": ("max read {}", "max write {} N"),
    "Counter": ("counter read {}", "counter add {} N"),
    "AbortFlag": ("flag check {}", "flag abort {}"),
    "Map[str,str]": ("map read {}", "map set {} KEY VALUE"),
    "Lock": ("get {}", "lock {} -- COMMAND"),
}


def advised(name: str, work: Callable[[Client], Awaitable[R]]) -> Callable[[Client], Awaitable[R]]:
    """`work` on one object. If that is of another type, the error names the right commands."""

    async def with_advice(client: Client) -> R:
        try:
            return await work(client)
        except TypeMismatch as error:
            with suppress(Unavailable):  # the refusal is certain, and must not pass for a timeout
                if object_type := await catalogue.type_of(client, name):
                    raise TypeMismatch(right_commands(name, object_type)) from error
            raise

    return with_advice


def right_commands(name: str, object_type: str) -> str:
    label, quoted = label_of(object_type), shlex.quote(name)
    read, change = _COMMANDS.get(label, ("get {}", None))
    if is_map_type(object_type):
        read, change = "kv list {}", "kv set {} KEY VALUE"
    how = f"with `rla {change.format(quoted)}`" if change else "from Python"
    found = f"{name!r} is {with_article(label)}"
    return f"{found}: read it with `rla {read.format(quoted)}`, and change it {how}"
