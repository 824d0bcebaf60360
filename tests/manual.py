"""Reading the manual's examples, and running its shell on ports that are free."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def sections(text):
    """The text under each second-level heading."""
    return dict(section.split("\n", 1) for section in text.split("\n## ")[1:])


@contextmanager
def process_group(command, folder, variables, **options):
    """A process whose children end with the block too. Its stderr is in `folder`."""
    environment = os.environ | ENVIRONMENT | variables | {"TMPDIR": str(folder)}
    options = {"cwd": folder, "stdin": subprocess.DEVNULL} | options
    with (
        open(folder / "stderr", "w") as errors,
        subprocess.Popen(
            command, env=environment, stderr=errors, text=True, process_group=0, **options
        ) as process,
    ):
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run_shell(script, folder, variables, **options):
    """It must succeed, print what its `# =>` comments say, and leave nothing running."""
    with (
        open(folder / "stdout", "w") as stdout,
        process_group(["bash", "-euxc", script], folder, variables, stdout=stdout, **options) as sh,
    ):
        assert sh.wait(120) == 0, (folder / "stderr").read_text()[-3000:]
        with pytest.raises(ProcessLookupError):
            os.killpg(sh.pid, 0)
    promised, printed = re.findall(r"# => (.*)", script), (folder / "stdout").read_text()
    assert [line for line in printed.splitlines() if line in promised] == promised
    return printed


def run_program(program, variables):
    """It must print what the comments after its `print` calls say."""
    command = [sys.executable, "-W", "error", "-c", program]
    environment = os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == re.findall(r"print\(.*  # (.*)", program) != []
