"""`rla demo`."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Annotated

import attrs
import typer

from rla.cli import output, signals
from rla.cli.help import Commands
from rla.cli.processes import Replicas
from rla.cli.settings import Settings, shared
from rla.cli.text_input import Encoding, read_lines
from rla.core import InvalidValue, RlaError

app = Commands()


@app.command()
@shared("json")
def demo(
    settings: Settings,
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="Text; - is stdin. Default: Python's argparse.py."),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Store a file in a local cluster while replacing every replica."""
    from rla.cli.demo.story import Report, Story

    source = argparse.__file__ if file is None else file
    lines = read_lines(source, encoding)
    if not lines:
        raise InvalidValue(f"{source} has no text to store: give a file with some lines in it")

    def say(text: str) -> None:
        if not settings.json:
            output.line(text)

    async def run() -> Report:
        with (
            tempfile.TemporaryDirectory(prefix="rla-demo-") as folder,
            Replicas(Path(folder)) as replicas,
        ):
            return await Story(replicas, lines, say).tell()

    say(f"Storing {source}: {output.count(len(lines), 'line')}, not counting blank ones")
    began = time.monotonic()
    if (outcome := signals.run_until_signalled(run)) is None:
        output.note("interrupted: the replicas and their files are gone")
        raise KeyboardInterrupt
    seconds = round(time.monotonic() - began, 1)
    output.result(settings.json, {"file": source, **attrs.asdict(outcome), "seconds": seconds})
    if outcome.problems:
        raise RlaError(f"the demo failed: {outcome.problems[0]}")
    say(f"\nAll checks passed in {seconds} s. The replicas and their files are gone.")
