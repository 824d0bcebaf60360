"""Where the cluster is and how to reach it: as the caller says, or else as the environment does."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Final, Literal

from rla.core import InvalidValue
from rla.core.machine.address import normal_addresses
from rla.transports.tls import TLS

CLUSTER: Final = "RLA_CLUSTER"


def split_list(*texts: str) -> list[str]:
    """Addresses or ids, with commas or spaces between them."""
    return " ".join(texts).replace(",", " ").split()


def seeds_of(addresses: str | Iterable[str] | None) -> tuple[str, ...]:
    """The `addresses` of a `connect`, checked."""
    if addresses is None:
        addresses = os.environ.get(CLUSTER, "")
        if not split_list(addresses):
            raise InvalidValue(f"no cluster is named: give a replica's address, or set {CLUSTER}")
    seeds = normal_addresses(split_list(addresses) if isinstance(addresses, str) else addresses)
    if not seeds:
        raise InvalidValue("give the address of at least one replica")
    return seeds


def tls_of(tls: TLS | Literal[False] | None) -> TLS | None:
    """The `tls` of a `connect`, checked."""
    if tls is None:
        return _inherited_tls()
    if tls is not False and not isinstance(tls, TLS):
        raise InvalidValue(f"tls is TLS(ca=..., cert=..., key=...) or False, not {tls!r}")
    return tls or None


class InheritedTLS(TLS):
    """TLS that the program never asked for, and that may be meant for another cluster."""

    ORIGIN: Final = "TLS came from the variables RLA_TLS_*, and tls=False turns it off"


def _inherited_tls() -> InheritedTLS | None:
    try:
        files = _completed_files({"ca": None, "cert": None, "key": None}, _variable)
        return InheritedTLS(**files) if files else None
    except InvalidValue as error:
        raise InvalidValue(f"{error}; {InheritedTLS.ORIGIN}") from error.__cause__


def _variable(part: str) -> str:
    return f"RLA_TLS_{part.upper()}"


def completed_tls(
    ca: os.PathLike[str] | None = None,
    cert: os.PathLike[str] | None = None,
    key: os.PathLike[str] | None = None,
    *,
    spell: Callable[[str], str],
) -> TLS | None:
    """With each missing file from its variable. `spell` names a part in an error."""
    files = _completed_files({"ca": ca, "cert": cert, "key": key}, spell)
    return TLS(**files) if files else None


def _completed_files(
    given: Mapping[str, os.PathLike[str] | None], spell: Callable[[str], str]
) -> Mapping[str, os.PathLike[str] | str]:
    """All three, or none."""
    files = {part: file or os.environ.get(_variable(part), "") for part, file in given.items()}
    missing = [spell(part) for part, file in files.items() if not file]
    if len(missing) == len(files):
        return {}
    if missing:
        raise InvalidValue(f"TLS needs {' and '.join(missing)} as well")
    return files
