"""Runs each release's own tests of public behaviour against today's code.

    python -m tests.compatibility.releases [pytest's options]

A list of public names cannot show that a default or a kind of error has changed. These tests can.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from tests.compatibility.releases.checkout import check_out
from tests.compatibility.releases.selection import RELEASES


def holds(release, options):
    with tempfile.TemporaryDirectory(prefix="rla-release-") as name:
        folder = Path(name)
        check_out(release.commit, folder)
        command = [sys.executable, "-m", "pytest", "-q", "-rfE", "--junitxml=report.xml", *options]
        command += [f"tests/{path}" for path in release.paths.split()]
        for tests in release.left_out.values():
            command += [f"--deselect=tests/{test}" for test in tests.split()]
        if subprocess.run(command, cwd=folder).returncode:
            return False
        cases = ElementTree.parse(folder / "report.xml").iter("testcase")
        passed = sum(case.find("skipped") is None for case in cases)
    if passed < release.passes:
        print(f"only {passed} of {release.passes} tests ran: see why with -rs, and add to MOVED")
    return passed >= release.passes


def main(options):
    broken = []
    for release in RELEASES:
        print(f"The tests of release {release.commit}:", flush=True)
        if not holds(release, options):
            broken.append(release.commit)
    return f"promises of {' and '.join(broken)} may be broken" if broken else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
