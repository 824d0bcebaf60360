"""Type-checks a user's code against the built wheel, away from this checkout.

The user's code is docs/examples and the other files of this folder. Each checker runs once.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
SOURCES = [*ROOT.glob("docs/examples/*.py"), *set(HERE.glob("*.py")) - {*HERE.glob("test_*")}]
SOURCES.remove(ROOT / "docs/examples/web_service.py")  # it needs FastAPI, and all that that needs
DEPENDENCIES = ["attr", "attrs", "msgspec", "outcome", "sniffio", "trio"]

MYPY = """
[mypy]
strict = True
[mypy-results,effects]
disallow_any_expr = True
"""
PYRIGHT = {"typeCheckingMode": "strict"}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An interpreter that has the wheel and its dependencies, and nothing else."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(packages)
    for name in DEPENDENCIES:
        (packages / name).symlink_to(Path(sysconfig.get_path("purelib"), name))
    return folder / "bin" / "python"


@pytest.fixture
def project(tmp_path):
    for source in SOURCES:
        shutil.copy(source, tmp_path)
    return tmp_path


def run(project, *arguments):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "MYPYPATH")}
    environment["PYRIGHT_PYTHON_IGNORE_WARNINGS"] = "1"  # or it looks online for a newer release
    command = [sys.executable, "-m", *arguments]
    result = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert result.returncode == 1, result.stdout + result.stderr
    return result.stdout


def assert_only_the_mistakes(errors):
    """`errors` maps a file's name and a line number to the complaint."""
    lines = enumerate((HERE / "mistakes.py").read_text().splitlines(), 1)
    wrong = {("mistakes.py", number) for number, line in lines if line.endswith("# wrong")}
    unexpected = [f"{place}: {text}" for place, text in errors.items() if place not in wrong]
    assert not unexpected, "\n".join(unexpected)
    assert set(errors) == wrong


def test_mypy(python, project):
    (project / "mypy.ini").write_text(MYPY)
    output = run(project, "mypy", "--python-executable", python, "--cache-dir", os.devnull, ".")
    assert f"checked {len(SOURCES)} source files" in output, output
    found = re.findall(r"^(.+?):(\d+): error: (.*)", output, re.MULTILINE)
    assert_only_the_mistakes({(name, int(line)): text for name, line, text in found})


def test_pyright(python, project):
    (project / "pyrightconfig.json").write_text(json.dumps(PYRIGHT))
    report = json.loads(run(project, "pyright", "--pythonpath", python, "--outputjson"))
    assert report["summary"]["filesAnalyzed"] == len(SOURCES)
    assert_only_the_mistakes(
        {
            (Path(found["file"]).name, found["range"]["start"]["line"] + 1): found["message"]
            for found in report["generalDiagnostics"]
        }
    )
