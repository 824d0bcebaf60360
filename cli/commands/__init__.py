"""The commands, a module to a topic. Each module declares its own on a `typer.Typer` named `app`."""
