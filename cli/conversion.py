"""Keeping typer from converting values that need no conversion.

Recent releases of typer convert with pydantic, even for an option that was not given. Loading
pydantic takes about as long as all the rest of `rla get`. So only a command that is given a number
or a path should pay for it.
"""

from functools import partial
from typing import Any, get_type_hints


# The types here are click's, which some releases of typer import and others copy.
def skip_where_needless(command: Any, ctx: Any) -> None:
    hints = get_type_hints(command.callback) if command.callback else {}
    for parameter in command.get_params(ctx):
        is_text = hints.get(parameter.name) in (str, str | None)
        parameter.process_value = partial(_process, parameter, is_text)


def _process(parameter: Any, is_text: bool, ctx: Any, value: object) -> object:
    if value is None:
        is_ready = not (parameter.required or parameter.multiple or parameter.nargs != 1)
    elif isinstance(value, bool):
        is_ready = getattr(parameter, "is_flag", False)
    else:
        is_ready = is_text and isinstance(value, str)
    if not is_ready:
        return type(parameter).process_value(parameter, ctx, value)
    return parameter.callback(ctx, parameter, value) if parameter.callback else value
