"""`patroni` and `patronictl`, with rla among their backends.

Patroni looks for backends only in its own folder, and has no hook for others. Importing this module
adds ours to what that search finds, and to what `--validate-config` accepts. No file is changed.
"""

from patroni import dynamic_loader
from patroni.__main__ import main as patroni
from patroni.validator import Optional, Or, schema

__all__ = ["patroni", "patronictl"]

_SECTION = {
    Optional("hosts"): Or(str, [str]),
    Optional("cacert"): str,
    Optional("cert"): str,
    Optional("key"): str,
}


def patronictl() -> None:
    from patroni.ctl import ctl  # not before it is needed, since the daemon has no use for it

    ctl()


def _register() -> None:
    own_modules = dynamic_loader.iter_modules

    def iter_modules(package: str) -> list[str]:
        return own_modules(package) + (["rla_patroni.rla"] if package == "patroni.dcs" else [])

    dynamic_loader.iter_modules = iter_modules
    assert isinstance(schema.validator, dict)
    for names, sections in schema.validator.items():
        if isinstance(names, Or) and "etcd" in names.args:
            names.args += ("rla",)
            sections._schema["rla"] = _SECTION


_register()  # on import, so that it also holds in a daemon that multiprocessing starts afresh
