"""Plain help. typer's own shows a flag as `--json <bool>`, and an argument as `{NAME} <str>`."""

from collections.abc import Callable
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

from rla.cli import conversion

F = TypeVar("F", bound=Callable[..., Any])


class Command(TyperCommand):
    # The types here are click's, which some releases of typer import and others copy.
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        conversion.skip_where_needless(self, ctx)
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(metavar for metavar, _ in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = [each for each in self.get_params(ctx) if each.param_type_name == "option"]
        records = [record for each in options if (record := each.get_help_record(ctx))]
        for heading, rows in ("Arguments", self._arguments()), ("Options", records):
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def _arguments(self) -> list[tuple[str, str]]:
        arguments: list[Any] = [each for each in self.params if each.param_type_name == "argument"]
        return [(each.metavar, each.help) for each in arguments]


class CommandGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        conversion.skip_where_needless(self, ctx)
        return super().parse_args(ctx, args)


class Commands(typer.Typer):
    def __init__(self, **options: Any) -> None:
        super().__init__(rich_markup_mode=None, **{"cls": CommandGroup, **options})

    def command(self, name: str | None = None, **options: Any) -> Callable[[F], F]:
        return super().command(name, **{"cls": Command, **options})
