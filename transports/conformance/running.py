"""Runs the checks, each on a testbed of its own."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Final

from rla.core import InvalidValue
from rla.core.machine.address import listed
from rla.transports.conformance.checks import RULES, Nonconformance
from rla.transports.conformance.harness import Harness, Testbed

CHECKS: Final = tuple(RULES)
"""The names of the checks, to run them as separate tests."""


async def check_transport(
    harness: Harness, checks: Iterable[str] = CHECKS, *, patience: float = 30.0
) -> None:
    """Run `checks`, each on replicas of its own. Raises Nonconformance for the first that fails,
    or that is not done after `patience` seconds."""
    names = listed(checks)
    if not names or not set(names).issubset(CHECKS):
        raise InvalidValue(f"name some of the checks {', '.join(CHECKS)}; not {list(names)}")
    for name in names:
        check, rule = RULES[name]
        try:
            await _run(check, Testbed(harness, patience))
        except Exception as error:
            what = _describe(error)
            raise Nonconformance(f"{name} failed: {what}. It checks that {rule}.") from error


async def _run(check: Callable[[Testbed], Awaitable[None]], bed: Testbed) -> None:
    async def attempt() -> None:
        async with bed.clients:
            await check(bed)

    try:
        is_done = await bed.is_done_within(bed.patience, attempt())
    finally:
        await bed.stop(*bed.running)
    if not is_done:
        raise Nonconformance(f"it was not done after {bed.patience:g} s")


def _describe(error: BaseException) -> str:
    """A transport's task groups wrap the error that matters, perhaps many times."""
    if isinstance(error, BaseExceptionGroup):
        return _describe(error.exceptions[0])
    return str(error) if isinstance(error, Nonconformance) else repr(error)
