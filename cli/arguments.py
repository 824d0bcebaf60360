"""The arguments that several commands on objects take."""

import re
from typing import Annotated, Any, Final

import typer

from rla.cli.help import Command
from rla.cli.text_input import argument

_NEGATIVE: Final = re.compile(r"-\.?\d[\d_.,:eE+-]*")

Name = Annotated[str, typer.Argument(metavar="NAME", help="The object's name.", callback=argument)]
Text = Annotated[str | None, typer.Argument(metavar="[VALUE]", help="The text.")]
TextFile = Annotated[
    str | None, typer.Option("--from", metavar="FILE", help="Read the text; - is stdin.")
]
Number = Annotated[int, typer.Argument(metavar="N", help="An integer, which may be negative.")]
Key = Annotated[str, typer.Argument(metavar="KEY", help="The entry's key.", callback=argument)]
Ttl = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Delete the entry after this long.")
]
Count = Annotated[int | None, typer.Option(metavar="N", min=1, help="Stop after this many values.")]
StaleAfter = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Exit with 4 if no quorum confirms it for this long."),
]


class TakesNegatives(Command):
    """Reads -3 as a value. A mistyped option is still an error, and never gets stored."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self.make_parser(ctx).parse_args(["0" if _NEGATIVE.fullmatch(a) else a for a in args])
        ctx.ignore_unknown_options = True
        return super().parse_args(ctx, args)
