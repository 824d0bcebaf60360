"""Checks the Promela models of the protocol with Spin. See docs/model.md."""

import argparse
import re
import shutil
import sys
import time

from tests.model.checks import DROPS, LARGE_DROPS, LARGE_SCOPES, SCOPES, Drop
from tests.model.spin import MODELS, Limits, SearchError, search

_VIOLATIONS = {
    None: "no violation",
    "is_lost": "an acknowledged write is lost",
    "is_back": "deleted data comes back",
    "is_forked": "returned values are not one chain",
    "is_behind": "a call misses an earlier call's value",
    "is_repeated": "a change takes effect twice",
    "is_reused": "a version is given twice",
    "are_unordered": "committed configurations are not ordered",
}
_ROW = "{:<26}{:<18}{:>12}{:>9}  {}"


def check(drop: Drop, limits: Limits, *, trace: bool) -> bool:
    """Print a row of the table. Returns whether the search ended as it should."""
    rules, scope, expected = drop
    began = time.monotonic()
    try:
        result = search(scope, rules, limits)
    except SearchError as error:
        print(_ROW.format(rules or "nothing", scope.name, "", "", f"FAILED: {error}"), flush=True)
        return False
    problems = []
    if result.violation != expected:
        problems.append(f"expected: {_VIOLATIONS[expected]}")
    elif not rules:
        problems += [f"never reached: {goal}" for goal in scope.goals if goal not in result.reached]
    figures = f"{result.states:,}", f"{time.monotonic() - began:.0f}"
    verdict = "; FAILED, ".join([_VIOLATIONS[result.violation], *problems])
    print(_ROW.format(rules or "nothing", scope.name, *figures, verdict), flush=True)
    for step in result.steps if trace or problems else ():
        print(f"    {step}")
    return not problems


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.model", description=__doc__)
    parser.add_argument("only", nargs="*", help="the rules or scopes to check; by default, all")
    parser.add_argument("--trace", action="store_true", help="print each counterexample")
    parser.add_argument("--large", action="store_true", help="run the long searches instead")
    arguments = parser.parse_args()
    if missing := [tool for tool in ("spin", "gcc") if not shutil.which(tool)]:
        sys.exit(f"the model needs {' and '.join(missing)}: on Debian, `apt install spin gcc`")
    rules = re.findall(r"^#define (\w+) +\(1 <<", (MODELS / "rules.pml").read_text(), re.M)
    if unchecked := set(rules) - {drop.rules for drop in DROPS}:
        sys.exit(f"no search drops {', '.join(sorted(unchecked))}: add one to checks.py")
    scopes, drops = (LARGE_SCOPES, LARGE_DROPS) if arguments.large else (SCOPES, DROPS)
    searches = [*(Drop("", scope, None) for scope in scopes), *drops]
    if unknown := set(arguments.only) - {drop.rules or drop.scope.name for drop in searches}:
        parser.error(f"no such rule or scope: {', '.join(sorted(unknown))}")
    if arguments.only:
        searches = [drop for drop in searches if (drop.rules or drop.scope.name) in arguments.only]
    print(_ROW.format("dropped", "scope", "states", "seconds", "result"))
    limits = Limits(megabytes=6000, seconds=1200 if arguments.large else 300)
    failures = sum(not check(drop, limits, trace=arguments.trace) for drop in searches)
    print(f"{len(searches) - failures} of {len(searches)} searches ended as expected")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
