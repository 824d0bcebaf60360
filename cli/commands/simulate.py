"""`rla simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from rla.cli.help import Commands

app = Commands()


@app.command()
def simulate(
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The first run's seed.")] = 0,
    runs: Annotated[int, typer.Option(metavar="N", min=1, help="How many seeds to run.")] = 1,
    jobs: Annotated[int, typer.Option(metavar="N", min=1, help="Processes to run them in.")] = 1,
    svg: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a run there.")] = None,
    swarm: Annotated[
        bool, typer.Option("--swarm", help="Make long runs that mix all features and faults.")
    ] = False,
) -> None:
    """Check clusters under faults, in virtual time."""
    from rla.verify import simulation  # not at the top: `rla --help` has no use for it

    raise typer.Exit(simulation.simulate(seed, runs, jobs, svg, swarm))
