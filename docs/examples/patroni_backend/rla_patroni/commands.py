"""`patroni` and `patronictl`, with rla among their backends.

Patroni looks for backends only in its own folder, and has no hook for others. Importing this module
adds ours to what that search finds, also in a daemon that multiprocessing starts afresh.

Each start of PostgreSQL imports this module again in a helper process. Whatever takes long to
import would delay that start, and so is imported only by the function that needs it.
"""

from patroni import dynamic_loader


def patroni() -> None:
    from patroni.__main__ import main

    _extend_schema()
    main()


def patronictl() -> None:
    from patroni.ctl import ctl

    ctl()


def _extend_schema() -> None:
    """`--validate-config` wants a schema for each backend that the search finds."""
    from patroni.validator import Optional, Or, schema

    section = {Optional(name): str for name in ("cacert", "cert", "key")}
    assert isinstance(schema.validator, dict)
    for names, sections in schema.validator.items():
        if isinstance(names, Or) and "rla" in names.args:
            sections._schema["rla"] = {Optional("hosts"): Or(str, [str]), **section}


def _iter_modules(package: str) -> list[str]:
    return _patronis_modules(package) + (["rla_patroni.rla"] if package == "patroni.dcs" else [])


_patronis_modules = dynamic_loader.iter_modules
dynamic_loader.iter_modules = _iter_modules
