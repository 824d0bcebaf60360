"""Addresses: "host:port", with an IPv6 host in brackets."""

import re
from collections.abc import Iterable

from rla.core.errors import InvalidValue

_LABEL = r"[A-Za-z0-9_-]{1,63}"
_ADDRESS = re.compile(
    rf"(?:\[(?P<ipv6>[0-9A-Fa-f:.]{{2,45}}(?:%{_LABEL})?)\]|(?P<host>(?:{_LABEL}\.)*{_LABEL}\.?))"
    r":(?P<port>[0-9]{1,5})"
)


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port. Raises InvalidValue for anything else."""
    found = isinstance(address, str) and len(address) < 262 and _ADDRESS.fullmatch(address)
    if not found or int(found["port"]) > 65535:
        raise InvalidValue(
            f"{address!r} is not an address: write HOST:PORT, as in 10.0.0.5:7401 or [::1]:7401"
        )
    return (found["ipv6"] or found["host"]).lower(), int(found["port"])


def is_numeric(address: str) -> bool:
    """Whether the host is an IP address, and so needs no look-up."""
    return re.fullmatch(r"\[.*|[0-9.:]+", address) is not None


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def normal_address(address: str) -> str:
    return join_address(*split_address(address))


def _strings(items: Iterable[str]) -> list[str]:
    """A lone string counts as one item, not as its characters."""
    found = [items] if isinstance(items, str) or not isinstance(items, Iterable) else list(items)
    if not all(isinstance(item, str) for item in found):
        raise InvalidValue(f'expected a list of strings such as "host:port", got {items!r}')
    return found


def listed(items: Iterable[str]) -> tuple[str, ...]:
    """The strings in order, without repeats."""
    return tuple(dict.fromkeys(_strings(items)))


def normal_addresses(addresses: Iterable[str], *, repeats: bool = True) -> tuple[str, ...]:
    """Normalize addresses. A repeated one is dropped, or with `repeats=False` is an error."""
    normal = [normal_address(address) for address in _strings(addresses)]
    if not repeats and (twice := [at for at in normal if normal.count(at) > 1]):
        raise InvalidValue(f"{twice[0]} is named twice")
    return listed(normal)
