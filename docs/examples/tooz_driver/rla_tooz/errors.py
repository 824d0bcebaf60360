"""rla's errors as tooz's."""

from collections.abc import Iterator
from contextlib import contextmanager

import tooz
from tooz import coordination

from rla.core import RlaError, Unavailable


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        raise coordination.ToozConnectionError(str(error)) from error
    except RlaError as error:
        raise tooz.ToozError(str(error)) from error
