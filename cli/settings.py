"""The options that commands share. They may stand before or after a command; the last one holds."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Final, get_type_hints

import typer

from rla.cli.help import Commands

if TYPE_CHECKING:
    from rla.transports.tls import TLS

TIMEOUT: Final = 10.0
TLS_OPTIONS: Final = ("tls_ca", "tls_cert", "tls_key")


def _option(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


@dataclass(frozen=True)
class Settings:
    """The environment is read only on use, or it would override an option before the command."""

    cluster: Annotated[
        str | None,
        _option("--cluster", "ADDR,...", "Any replicas of the cluster. Default: $RLA_CLUSTER."),
    ] = None
    json: Annotated[bool | None, _option("--json", None, "Print JSON.")] = None
    timeout: Annotated[
        float | None,
        _option("--timeout", "SECONDS", f"How long to wait for a quorum. Default: {TIMEOUT:g}."),
    ] = None
    tls_ca: Annotated[
        Path | None, _option("--tls-ca", "FILE", "The cluster's authority. Default: $RLA_TLS_CA.")
    ] = None
    tls_cert: Annotated[
        Path | None, _option("--tls-cert", "FILE", "Our certificate. Default: $RLA_TLS_CERT.")
    ] = None
    tls_key: Annotated[
        Path | None, _option("--tls-key", "FILE", "Its key. Default: $RLA_TLS_KEY.")
    ] = None

    def seeds(self) -> list[str]:
        from rla.transports.environment import CLUSTER, split_list

        text = os.environ.get(CLUSTER, "") if self.cluster is None else self.cluster
        return split_list(text)

    def patience(self) -> float:
        return TIMEOUT if self.timeout is None else self.timeout

    def tls(self) -> "TLS | None":
        from rla.transports.environment import completed_tls

        return completed_tls(self.tls_ca, self.tls_cert, self.tls_key, spell="--tls-{}".format)


def shared(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the named options, or all, and pass them to it as its first argument."""
    hints = get_type_hints(Settings, include_extras=True)
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in hints.items()
        if name in names or not names
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        def command(context: typer.Context, **arguments: Any) -> None:
            given = {option.name: arguments.pop(option.name) for option in options}
            changes = {name: value for name, value in given.items() if value is not None}
            context.obj = replace(context.obj or Settings(), **changes)
            function(context.obj, **arguments)

        context = inspect.signature(command).parameters["context"]
        parameters = [context, *list(inspect.signature(function).parameters.values())[1:], *options]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__name__, command.__doc__ = function.__name__, function.__doc__
        return command

    return decorate


def group(parent: typer.Typer, name: str, help: str) -> typer.Typer:
    """A command with commands of its own, which takes the shared options too."""
    child = Commands(help=help, no_args_is_help=True)
    child.callback()(shared()(lambda settings: None))
    parent.add_typer(child, name=name)
    return child
