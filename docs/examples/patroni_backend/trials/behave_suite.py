"""Runs Patroni's own behave suite against the backend, in a temporary copy of Patroni's source."""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

from trials.workspace import enter_workspace

HERE = Path(__file__).resolve().parent
PORTS = (*range(8008, 8013), *range(5361, 5411))  # the suite's own choice, for its nodes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a tarball of Patroni that has features/")
    parser.add_argument("features", nargs="*", help="such as patroni_api; by default, all")
    arguments = parser.parse_args()
    require_free_ports()
    with tarfile.open(arguments.source) as archive:
        if not any(name.endswith("/features/environment.py") for name in archive.getnames()):
            parser.error(f"{arguments.source} has no features/. Debian's source package has it.")
        folder = enter_workspace()
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(folder)
    (source,) = (path.parents[1] for path in folder.glob("*/features/environment.py"))
    adapt(source)
    print(f"The logs are in {source}/features/output", flush=True)
    behave = [sys.executable, "-u", "-m", "behave", "--format", "plain"]
    behave += [f"features/{name}.feature" for name in arguments.features]
    environment = os.environ | {"DCS": "rla", "PYTHONPATH": str(HERE.parent)}
    return subprocess.call(behave, cwd=source, env=environment)


def require_free_ports() -> None:
    """Or the suite would send its commands to someone else's Patroni."""
    for port in PORTS:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            sys.exit(f"the suite needs port {port}: {error}")


def adapt(source: Path) -> None:
    """Add a controller for rla, and use our two commands. Scenarios and steps stay as they are."""
    hooks = source / "features" / "environment.py"
    hooks.rename(hooks.with_name("upstream.py"))
    shutil.copy(HERE / "behave_environment.py", hooks)
    for name in ("patroni", "patronictl"):
        script = f"from rla_patroni.commands import {name}\nif __name__ == '__main__': {name}()\n"
        (source / f"{name}.py").write_text(script)


if __name__ == "__main__":
    sys.exit(main())
