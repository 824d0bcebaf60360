"""The folder, the user and the environment in which a trial runs."""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def enter_workspace() -> Path:
    """Move to a new folder, with PostgreSQL's programs on the path and none of the caller's own
    clusters in the environment. PostgreSQL refuses root, so root becomes `nobody`."""
    programs = _postgresql_programs()
    if os.geteuid() == 0:
        _become_nobody()
    folder = Path(tempfile.mkdtemp(prefix="rla-patroni-", dir="/tmp"))  # sockets need short paths
    os.chdir(folder)
    for name in list(os.environ):
        if name.startswith(("RLA_", "PATRONI", "PG", "PYTHONDONTWRITEBYTECODE")):
            del os.environ[name]
    os.environ.update(
        HOME=str(folder),
        TMPDIR=str(folder),
        PATH=f"{programs}:{os.defpath}",
        PYTHONPYCACHEPREFIX=str(folder / "bytecode"),  # this user may not write beside the source
    )
    return folder


def _postgresql_programs() -> Path:
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    if debian := list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return max(debian, key=lambda path: float(path.parts[-3])).parent
    sys.exit("initdb was not found: install PostgreSQL, or put its programs on PATH")


def _become_nobody() -> None:
    user = pwd.getpwnam("nobody")
    probe = [sys.executable, "-c", "import rla_patroni"]
    try:
        subprocess.run(probe, check=True, cwd="/", user=user.pw_uid, group=user.pw_gid)
    except (OSError, subprocess.CalledProcessError):
        sys.exit(
            f"PostgreSQL does not run as root, and the user nobody cannot use {sys.executable}. "
            "Run this as another user, or with a Python and a clone that everyone can read."
        )
    os.setgroups([])
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)
