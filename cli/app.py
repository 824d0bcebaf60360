"""The root of the command line, which imports a command only when it is asked for."""

import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import Annotated, Any, Final

import typer

from rla import __version__
from rla.cli import output, signals
from rla.cli.help import CommandGroup, Commands
from rla.cli.settings import Settings, shared

_MODULES: Final = {
    "demo": "demo",
    "dev": "dev",
    "certs": "certs",
    "serve": "serve",
    "init": "members",
    "member": "members",
    "status": "status",
    "put": "objects",
    "get": "objects",
    "set": "objects",
    "max": "objects",
    "counter": "objects",
    "flag": "objects",
    "kv": "kv",
    "map": "maps",
    "lock": "lock",
    "delete": "delete",
    "ls": "browse",
    "watch": "browse",
    "backup": "backups",
    "restore": "backups",
    "simulate": "simulate",
}


class _Root(CommandGroup):
    # The types here are click's, which some releases of typer import and others copy.
    def list_commands(self, ctx: Any) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _MODULES:
            return None
        with signals.loading():
            module = import_module(f"rla.cli.commands.{_MODULES[cmd_name]}")
        return typer.main.get_group(module.app).commands[cmd_name]

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        is_unknown = args[0] not in _MODULES and not ctx.resilient_parsing
        if is_unknown and (near := get_close_matches(args[0], _MODULES, 1)):
            ctx.fail(f"No such command {args[0]!r}. Did you mean {near[0]!r}?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        from rla.cli.exits import reported

        with reported():
            return super().invoke(ctx)


def _show_version(wanted: bool) -> None:
    if wanted:
        try:
            output.line(f"rla {__version__}")
        except OSError:
            from rla.cli.exits import reported  # only now, as it loads the library

            with reported():
                raise
        raise typer.Exit


_app = Commands(cls=_Root, no_args_is_help=True)


@_app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@shared()
def _root(
    settings: Settings,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Linearizable replicated objects with no leader, on replicas you can replace live.

    Try `rla demo` to see it work, or `rla dev` for a cluster to play with.
    """


def run(arguments: Sequence[str] | None) -> int:
    digits = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)  # a stored integer may have any length
    try:
        typer.main.get_command(_app).main(arguments, prog_name="rla")
    except SystemExit as ending:
        return int(ending.code or 0)
    finally:
        sys.set_int_max_str_digits(digits)
    return 0
