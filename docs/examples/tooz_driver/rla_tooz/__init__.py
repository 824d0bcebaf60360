"""A tooz driver for `rla://HOST:PORT,.../NAMESPACE?timeout=SECONDS`, on rla's public API."""

from rla_tooz.driver import RlaDriver

__all__ = ["RlaDriver"]
