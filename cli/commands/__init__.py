"""The commands, a module to a topic. Each declares its own on a `typer.Typer` named `app`."""
