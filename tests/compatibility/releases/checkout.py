"""A release's tests and docs, without its source, so that `rla` is today's."""

import ast
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[3]
SOURCE = ("__init__.py", ".dev", "core", "adt", "transports", "verify", "cli")


def check_out(commit, folder):
    parts = [".", *(f":(exclude){source}" for source in SOURCE)]
    archive = subprocess.check_output(["git", "archive", commit, *parts], cwd=ROOT)
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    shutil.copy(Path(__file__).with_name("private_names.py"), folder)
    surface = (folder / "tests/compatibility/surface.txt").read_text()
    public = {line.split()[0] for line in surface.splitlines()}
    for path in (folder / "tests").rglob("*.py"):
        path.write_text(with_lenient_imports(path.read_text(), public))


def with_lenient_imports(source, public):
    """Private names come from `private_names` instead. Every line keeps its number."""
    packages = {".".join(name.split(".")[:end]) for name in public for end in (2, 3)}
    lines = source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "rla":
            statements = [
                f"from {node.module} import {ast.unparse(alias)}"
                if f"{node.module}.{alias.name}" in public | packages
                else f"{alias.asname or alias.name} = "
                f"__import__('private_names').private({node.module!r}, {alias.name!r})"
                for alias in node.names
            ]
            blanks = [""] * (node.end_lineno - node.lineno)
            lines[node.lineno - 1 : node.end_lineno] = ["; ".join(statements), *blanks]
    return "\n".join(lines)
