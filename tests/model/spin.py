"""One exhaustive search: Spin writes a verifier in C, which is compiled and run."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.model.checks import Scope

MODELS = Path(__file__).parent

# Every step touches shared variables, so partial order reduction would find nothing to leave out.
_COMPILE = ["gcc", "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", "-o", "pan", "pan.c"]
_CUT_OFF = "Search not completed|max search depth too small|MEMLIM|out of memory"


class SearchError(Exception):
    """The search gave no verdict."""


class Limits(NamedTuple):
    megabytes: int
    seconds: int


class Result(NamedTuple):
    states: int
    violation: str | None  # the condition that an assertion found true; None if there is none
    reached: frozenset[str]
    steps: list[str]  # that lead to the violation


def search(scope: Scope, dropped: str, limits: Limits) -> Result:
    spin = ["spin", *(f"-D{macro}" for macro in scope.macros.split()), f"-DDROPPED={dropped or 0}"]
    model = f"{scope.model}.pml"
    with tempfile.TemporaryDirectory(prefix="rla-model-") as folder:

        def run(*command: str) -> str:
            return _run(command, folder, limits.seconds)

        for path in MODELS.glob("*.pml"):
            shutil.copy(path, folder)
        run(*spin, "-a", model)
        run(*_COMPILE, "-O1", f"-DMEMLIM={limits.megabytes}")
        output = run("nice", "./pan", "-E", "-n", "-w25")  # -E: a run may stop anywhere
        states = re.search(r"(\S+) states, stored", output)
        violation = re.search(r"assertion violated +!\((\w+)\)", output)
        is_complete = "Full statespace search" in output and not re.search(_CUT_OFF, output)
        if not states or not (violation or (is_complete and "errors: 0" in output)):
            raise SearchError(f"the search was not complete:\n{output}")
        replay = run(*spin, "-t", "-T", "-B", model) if violation else ""
    steps = [line for line in replay.splitlines() if re.match(r"(?!spin:|c_code)\w", line)]
    reached = frozenset(re.findall(r"^reached: (.*)", output, re.M))
    return Result(int(float(states[1])), violation[1] if violation else None, reached, steps)


def _run(command: tuple[str, ...], folder: str, seconds: int) -> str:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise SearchError(f"`{' '.join(command)}` took over {seconds} s") from None
    if done.returncode:
        raise SearchError(f"`{' '.join(command)}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout
