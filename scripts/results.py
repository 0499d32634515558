#!/usr/bin/python3
"""Reads the testlog.json of a `meson test`.

    results.py count LOG       prints how many tests passed, failed and were skipped
    results.py failures LOG    prints the name of each failed test and the end of what it said
    results.py mechanisms LOG  prints how many ran by each mechanism, and fails if one that this
                               machine allows ran none
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

LINES_SHOWN = 20
EXIT_SKIP = 77
MECHANISMS = ("uffd", "sigbus", "sigsegv")
PASSED = ("OK", "EXPECTEDFAIL")


def print_failure(test: dict[str, Any]) -> None:
    print(f"{test['result']} {test['name']}: status {test['returncode']}"
          f" after {test['duration']:.0f} s")
    for stream in ("stdout", "stderr"):
        lines = [line for line in test.get(stream, "").splitlines()
                 if line and not line.startswith(("[ RUN ", "[       OK ]"))]
        for line in lines[-LINES_SHOWN:]:
            print(f"    {line[:200]}")


def count_by_mechanism(tests: list[dict[str, Any]], build: Path) -> bool:
    """A test's name begins with its suites. tests/under skips a mechanism that is lacking."""
    complete = True
    for mechanism in MECHANISMS:
        results = [test["result"] for test in tests
                   if mechanism in re.split("[:+]", test["name"].partition(" / ")[0])]
        ran = len(results) - results.count("SKIP")
        allowed = subprocess.run([build / "tests/under", mechanism, "true"]).returncode != EXIT_SKIP
        print(f"{mechanism}: {ran} of {len(results)} tests ran"
              + ("" if allowed else "; this machine does not allow it"))
        complete &= ran > 0 or not allowed
    return complete


def main() -> None:
    if len(sys.argv) != 3 or sys.argv[1] not in ("count", "failures", "mechanisms"):
        sys.exit(__doc__)
    with open(sys.argv[2], encoding="utf-8") as log:
        tests = [json.loads(line) for line in log]
    failed = [test for test in tests if test["result"] not in (*PASSED, "SKIP")]
    passed = sum(test["result"] in PASSED for test in tests)

    if sys.argv[1] == "count":
        print(passed, len(failed), len(tests) - passed - len(failed))
    elif sys.argv[1] == "mechanisms":
        sys.exit(not count_by_mechanism(tests, Path(sys.argv[2]).parents[1]))
    else:
        for test in failed:
            print_failure(test)


if __name__ == "__main__":
    main()
