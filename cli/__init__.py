"""The `rla` command. Every name but `main` is private.

app.py          finds the command that was asked for, in commands/, and imports only that
settings.py     the options that commands share, wherever on the line they stand
help.py         how commands are declared, and what their help looks like
conversion.py   which values go past typer's converters, which are slow to load
exits.py        how errors and signals become messages and exit codes
signals.py      how a signal stops a command; event loops are run through it
streams.py      standard streams that are closed, or that nobody reads
connection.py   a command's client: a blocking one for a few calls, and else trio's
garbage.py      how often the cycle collector runs
output.py       writing stored text safely; text_input.py is the one place that reads it
described.py    any object as JSON; following.py reads one, and typed_input.py goes the other way
any_cas_map.py  a `CASMap` whose types are known only by its label
authority.py    the certificates of `certs`
job.py          the command that `lock` runs; supervisor.py is its parent, and stops all of it
processes.py    local replica processes, for `demo`, `dev`, the tests and the benchmarks
"""

from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `rla` command, by default on `sys.argv`, and return its exit code."""
    from rla.cli import garbage, signals, streams

    if arguments is None:
        garbage.collect_rarely()
    with signals.command(is_whole_process=arguments is None):
        streams.occupy_closed()
        from rla.cli.app import run  # not at the top: most modules have no use for typer

        return run(arguments)
