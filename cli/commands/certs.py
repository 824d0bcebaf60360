"""`rla certs`: the TLS files of a cluster."""

import ipaddress
import re
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Final

import typer

from rla.cli import output
from rla.cli.help import Commands
from rla.cli.settings import Settings, shared
from rla.core import InvalidValue, RlaError
from rla.core.cluster import split_address
from rla.transports.environment import split_list
from rla.transports.tls import certified_name

_ADDRESS_LIKE: Final = re.compile(r"(\d+\.){3}\d+|.*:\d+")

app = Commands()


@app.command()
@shared("json")
def certs(
    settings: Settings,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files are kept.")],
    hosts: Annotated[
        list[str] | None,
        typer.Argument(metavar="HOST...", help="The replicas' names or IP addresses."),
    ] = None,
    days: Annotated[
        int, typer.Option(metavar="N", min=1, help="How long new certificates last.")
    ] = 825,
    renew: Annotated[
        bool, typer.Option("--renew", help="Renew these hosts' certificates, or with no HOST, all.")
    ] = False,
) -> None:
    """Make an authority, and certificates for clients and each HOST. Run it again to add hosts."""
    names = list(dict.fromkeys(map(_host, split_list(*hosts or ()))))
    if not names and (hosts or not renew):
        raise InvalidValue("name at least one host, after the folder: rla certs DIR HOST...")
    if not folder.exists() and _ADDRESS_LIKE.fullmatch(folder.name):
        raise InvalidValue(f"{folder} looks like an address: name a folder before the hosts")
    names = _to_renew(folder, names) if renew else ["client", *names]
    if not find_spec("cryptography"):
        raise RlaError("`rla certs` needs one more package: run `pip install cryptography`")
    from rla.cli.authority import Authority

    try:
        authority = Authority(folder)
        issued = [authority.own, *(authority.issue(name, days, renew=renew) for name in names)]
    except OSError as error:
        raise InvalidValue(f"cannot use {error.filename or folder}: {error.strerror}") from error
    entries = [
        {
            "name": name,
            "cert": str(folder / f"{name}.pem"),
            "key": str(folder / f"{name}.key"),
            "expires": expires.date().isoformat(),
            "action": action,
        }
        for name, action, expires in issued
    ]
    if settings.json:
        output.document({"certificates": entries})
    else:
        columns = ["cert", "key", "expires", "action"]
        output.table(columns, [[entry[column] for column in columns] for entry in entries])


def _to_renew(folder: Path, named: list[str]) -> list[str]:
    """Only what exists. A mistyped folder must not get a new authority in place of the real one."""
    for name in ("ca", *named):
        if not (folder / f"{name}.pem").exists():
            raise InvalidValue(f"there is no {folder / f'{name}.pem'}, so nothing was renewed")
    return named or sorted(path.stem for path in folder.glob("*.pem") if path.stem != "ca")


def _host(text: str) -> str:
    """The name for a certificate, from a host or from a replica's whole address."""
    for address in (text, f"{text}:1", f"[{text}]:1"):
        with suppress(InvalidValue):
            host = certified_name(split_address(address)[0])
            break
    else:
        raise InvalidValue(f"{text!r} is neither a host name nor an IP address")
    if host in ("ca", "client"):
        raise InvalidValue(f"a host cannot be called {host!r}, as {host}.pem has another use")
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        if ":" in host or host.rpartition(".")[2].isdigit():
            raise InvalidValue(f"{text!r} is not a valid IP address") from None
        return host
    if ip.is_unspecified:
        raise InvalidValue(f"nobody dials {host}: name the host at which others reach the replica")
    return host
