"""Keeping typer from converting values that need no conversion.

Recent releases of typer convert with pydantic, even for an option that was not given. Loading
pydantic takes about as long as all the rest of `rla get`, and a replica would keep it in memory. So
only a command that is given a number or a choice should pay for it.
"""

import enum
import inspect
import os
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin


# The types here are click's, which some releases of typer import and others copy.
def skip_where_needless(command: Any, ctx: Any) -> None:
    declared = inspect.signature(command.callback).parameters if command.callback else {}
    hints = {name: _bare(each.annotation) for name, each in declared.items()}
    for parameter in command.get_params(ctx):
        parameter.process_value = partial(_process, parameter, hints.get(parameter.name))


def _bare(hint: object) -> object:
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def _process(parameter: Any, hint: object, ctx: Any, value: object) -> object:
    if value is None:
        is_ready = not (parameter.required or parameter.nargs != 1)
    elif isinstance(value, bool):
        is_ready = getattr(parameter, "is_flag", False)
    elif isinstance(value, str) and hint in (Path, Path | None):
        is_ready = os.access(value, os.R_OK) or not os.path.exists(value)  # all that typer checks
        value = Path(value) if is_ready else value
    else:
        is_text = isinstance(value, str) and hint in (str, str | None)
        is_ready = is_text or isinstance(value, enum.Enum)
    if not is_ready:
        return type(parameter).process_value(parameter, ctx, value)
    return parameter.callback(ctx, parameter, value) if parameter.callback else value
