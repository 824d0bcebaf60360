"""What a cluster's clients do in a search: calls through the real handles and procedures.

A coroutine cannot be stored or copied, but it is determined by the results that it has been
given. So a state holds those, and `replay` runs the coroutine afresh to find what it does next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rla.adt import CASRegister, GrowSet, MaxRegister, Register
from rla.core import MembershipError, TypeMismatch, Unavailable
from rla.core.cluster.admin import reservations
from rla.core.cluster.admin.reservations import Reservation
from rla.core.cluster.protocol.calls import Advance, GetView
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.view import View
from rla.transports.client import Client
from tests.search.history import Call, changes, shown

MEMBERS = "the members"


class Act(NamedTuple):
    call: Call
    run: Callable  # async, of a client; gives the facts learnt, or None
    refusals: tuple = ()  # the errors that are a correct outcome
    newcomers: str = ""


class Finished(NamedTuple):
    learnt: frozenset[str] | None
    refused: bool = False


class _Pending(BaseException):
    """Unwinds a coroutine at the first call whose result has yet to come."""


class _Replayer(Client):
    def __init__(self, results):
        self._results = iter(results)

    async def submit(self, call, /):
        for value, error in self._results:
            if error:
                raise error[0](*error[1])
            return value
        raise _Pending(call)


def replay(act, results):
    """The next call to submit, or Finished. A result is (value, None) or (None, (type, args))."""
    try:
        act.run(_Replayer(results)).send(None)
    except _Pending as pending:
        return pending.args[0]
    except StopIteration as stop:
        return Finished(stop.value)
    except act.refusals:
        return Finished(None, refused=True)
    raise AssertionError(f"{act.call.label} awaited something other than its client")


def address(id):
    return f"{id}:1"


def add(name, element):
    call = Call(f"{name}.add({element})", name, frozenset([element]), "set")
    return Act(call, lambda client: GrowSet(client, name, str).add(element))


def read(name):
    async def run(client):
        return frozenset(await GrowSet(client, name, str).read())

    return Act(Call(f"{name}.read()", name), run)


def _up_to(number):
    return frozenset(str(n + 1) for n in range(number or 0))


def _write(handle, type, name, number):
    call = Call(f"{name}.write({number})", name, _up_to(number), type)
    return Act(call, lambda client: handle(client, name, int).write(number))


def _read_number(handle, name):
    async def run(client):
        return _up_to(await handle(client, name, int).read())

    return Act(Call(f"{name}.read()", name), run)


write_max = partial(_write, MaxRegister, "max")
read_max = partial(_read_number, MaxRegister)

# With one writer whose numbers rise, a register must behave as a max-register.
write_register = partial(_write, Register, "register")
read_register = partial(_read_number, Register)


def _sequential(label, step, perform, refusals=()):
    async def run(client):
        return shown(await perform(CASRegister(client, "c", int), client))

    return Act(Call(f"c.{label}", "c", type="cas", step=step), run, refusals)


def swap(expected, new):
    def step(value):
        return (new, True) if value == expected else (value, False)

    return _sequential(
        f"cas({expected}, {new})", step, lambda c, _: c.compare_and_set(expected, new)
    )


def increment():
    def plus_one(value):
        return (value or 0) + 1

    return _sequential("increment()", lambda v: (plus_one(v),) * 2, lambda c, _: c.update(plus_one))


def read_cas(name="c"):
    return _sequential("read()", lambda value: (value, value), lambda c, _: c.read())


def delete_cas():
    return _sequential("delete()", lambda _: (None, None), lambda _, client: client.delete("c"))


def or_unknown(act):
    return act._replace(refusals=(Unavailable,))


def or_mismatch(act):
    return act._replace(refusals=(TypeMismatch,))


def transfer(add="", remove=""):
    """The part of `reconfigure` that follows its checks: propose, move the names, commit."""

    async def run(client):
        view = await client.submit(GetView(confirmed=False))
        proposal = view.committed.changed({id: address(id) for id in add}, remove, {})
        while not (await client.submit(Advance(proposal))).committed:
            pass

    facts = changes(add, remove)
    return Act(Call(f"transfer({' '.join(sorted(facts))})", MEMBERS, facts), run, newcomers=add)


def reconfigure(founders, add="", remove=""):
    """The whole of `Client.reconfigure`, with its polls and its reservation."""

    async def run(client):
        members = await client.reconfigure(add=[*map(address, add)], remove=list(remove))
        ids = {member.id for member in members}
        return changes(ids - set(founders), set(founders) - ids)

    facts = changes(add, remove)
    call = Call(f"reconfigure({' '.join(sorted(facts))})", MEMBERS, facts)
    return Act(call, run, (MembershipError,), add)


def removal(founders, remove):
    """`reconfigure` from its reservation on, once its polls have found every founder alive."""

    async def run(client):
        view = View(ClusterConfiguration.founding({id: address(id) for id in founders}))
        proposal = view.committed.changed({}, remove, {})
        mine = Reservation(remove, view.committed.digest, proposal.digest, frozenset(remove))
        standing = await reservations.reserve(client, mine)
        reservations.check_reserved(view, proposal, set(founders), standing)
        while not (await client.submit(Advance(proposal))).committed:
            pass

    facts = changes("", remove)
    return Act(
        Call(f"reserve+transfer({' '.join(sorted(facts))})", MEMBERS, facts),
        run,
        (MembershipError,),
    )
