"""The blocking client and the log in a process that gevent or eventlet has patched."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from rla.transports.tls import TLS
from tests.transports.certificates import pems, write
from tests.transports.threaded_cluster import threaded_cluster


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    """They name a cluster with TLS, by a host name that has to be looked up."""
    folder = tmp_path_factory.mktemp("cluster")
    files = write(folder / "tls", pems("127.0.0.1", "localhost"))
    with threaded_cluster(folder, 1, TLS(**files)) as (address,):
        tls = {f"RLA_TLS_{part.upper()}": str(file) for part, file in files.items()}
        yield tls | {"RLA_CLUSTER": address.replace("127.0.0.1", "localhost")}


@pytest.mark.parametrize(  # test_gunicorn.py has gevent patch first
    ("library", "patched"), [("gevent", "last"), ("eventlet", "first"), ("eventlet", "last")]
)
def test_a_patched_program_passes_its_checks(variables, library, patched):
    if not find_spec(library):
        pytest.skip(f"needs {library}")
    program = Path(__file__).with_name("patched_program.py")
    command = [sys.executable, "-P", "-Wignore", program, library, patched]
    ended = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )
    assert (ended.returncode, ended.stderr) == (0, "last words\n"), ended.stderr
