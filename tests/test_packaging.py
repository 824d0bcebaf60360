"""What users install: a wheel, built from the sdist, and run far from this checkout."""

import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("core", "adt", "transports", "verify", "cli")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    assert len(list(folder.glob("rla-*.tar.gz"))) == 1
    (built,) = folder.glob("rla-*-py3-none-any.whl")
    return built


def test_the_wheel_has_every_module_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    modules = {f"rla/{path.relative_to(ROOT).as_posix()}" for path in sources}
    assert packed == modules | {"rla/__init__.py", "rla/py.typed"}


def test_the_demo_passes_from_the_installed_wheel(wheel, tmp_path):
    home, scratch = tmp_path / "venv", tmp_path / "scratch"
    scratch.mkdir()
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    outside = {"cwd": scratch, "env": environment | {"TMPDIR": str(scratch)}}
    install = ["install", "--no-index", "--no-deps", "--no-compile", "--no-cache-dir", wheel]
    run(sys.executable, "-m", "pip", "--python", python, *install)
    # The dependencies are borrowed. A folder named in a .pth file has its own .pth files
    # ignored, so the editable install of this checkout stays out of reach.
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    found = run(python, "-c", "import rla.cli; print(rla.cli.__file__)", **outside)
    assert Path(found.strip()).is_relative_to(packages)

    shown = run(home / "bin" / "rla", "demo", **outside)
    assert shown.count("   ok  ") == 3 and "All checks passed" in shown
    assert not list(scratch.iterdir())
