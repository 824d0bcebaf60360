"""Runs tooz's own backend tests against three replica processes on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

LEFT_OUT = "test_connection_error_bad_host"  # it dials localhost:1, which is not ours


def main() -> int:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("RLA_", "TOOZ_"))}
    dev = [sys.executable, "-m", "rla.cli", "dev", "--port", "0", "--json"]
    pytest = [sys.executable, "-m", "pytest", "-q", "-rsf", "-k", f"not {LEFT_OUT}"]
    pytest += ["--pyargs", "tooz.tests.test_coordination"]
    with subprocess.Popen(dev, stdout=subprocess.PIPE, env=environment) as replicas:
        try:
            assert replicas.stdout
            if not (ready := replicas.stdout.readline()):
                sys.exit("the replicas did not start")
            url = f"rla://{json.loads(ready)['cluster']}"
            return subprocess.call(
                pytest, cwd=Path(__file__).parent, env=environment | {"TOOZ_TEST_URL": url}
            )
        finally:
            replicas.terminate()


if __name__ == "__main__":
    sys.exit(main())
