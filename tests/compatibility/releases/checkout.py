"""A release's tests and docs, without its source, so that `rla` is today's."""

import ast
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[3]
SOURCE = ("__init__.py", ".dev", "core", "adt", "transports", "verify", "cli")
PRYING_HELPERS = {"tests/adt/traffic.py": ("erased", "leftovers")}
"""These look into private state, so today's take their place."""


def check_out(commit, folder):
    parts = [".", *(f":(exclude){source}" for source in SOURCE)]
    archive = subprocess.check_output(["git", "archive", commit, *parts], cwd=ROOT)
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    shutil.copy(Path(__file__).with_name("private_names.py"), folder)
    surface = (folder / "tests/compatibility/surface.txt").read_text()
    public = {line.split()[0] for line in surface.splitlines()}
    for path in (folder / "tests").rglob("*.py"):
        source = with_lenient_imports(path.read_text(), public)
        path.write_text(source.replace("WheelBuilder(str(ROOT))", f"WheelBuilder({str(ROOT)!r})"))
    for name, helpers in PRYING_HELPERS.items():
        with (folder / name).open("a") as file:
            for node in ast.parse((ROOT / name).read_text()).body:
                if getattr(node, "name", None) in helpers:
                    print(ast.unparse(node), file=file)


def with_lenient_imports(source, public):
    """Private names that have left their place come from `private_names` instead. A public one
    must be where it was. Every line keeps its number."""

    def statement(module, alias):
        plain = f"from {module} import {ast.unparse(alias)}"
        if f"{module}.{alias.name}" in public or works(plain):
            return plain
        found = f"__import__('private_names').private({module!r}, {alias.name!r})"
        return f"{alias.asname or alias.name} = {found}"

    lines = source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "rla":
            statements = [statement(node.module, alias) for alias in node.names]
            if any("private_names" in each for each in statements):
                blanks = [""] * (node.end_lineno - node.lineno)
                lines[node.lineno - 1 : node.end_lineno] = ["; ".join(statements), *blanks]
    return "\n".join(lines)


def works(statement):
    try:
        exec(statement, {})
    except ImportError:
        return False
    return True
