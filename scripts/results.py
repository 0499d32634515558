#!/usr/bin/python3
"""Reads the testlog.json of a `meson test`.

    results.py count LOG     prints how many tests passed, failed and were skipped
    results.py failures LOG  prints the name of each failed test and the end of what it said
"""

import json
import sys
from typing import Any

LINES_SHOWN = 20
PASSED = ("OK", "EXPECTEDFAIL")


def print_failure(test: dict[str, Any]) -> None:
    print(f"{test['result']} {test['name']}: status {test['returncode']}"
          f" after {test['duration']:.0f} s")
    for stream in ("stdout", "stderr"):
        lines = [line for line in test.get(stream, "").splitlines()
                 if line and not line.startswith(("[ RUN ", "[       OK ]"))]
        for line in lines[-LINES_SHOWN:]:
            print(f"    {line[:200]}")


def main() -> None:
    if len(sys.argv) != 3 or sys.argv[1] not in ("count", "failures"):
        sys.exit(__doc__)
    with open(sys.argv[2], encoding="utf-8") as log:
        tests = [json.loads(line) for line in log]
    failed = [test for test in tests if test["result"] not in (*PASSED, "SKIP")]
    passed = sum(test["result"] in PASSED for test in tests)

    if sys.argv[1] == "count":
        print(passed, len(failed), len(tests) - passed - len(failed))
    else:
        for test in failed:
            print_failure(test)


if __name__ == "__main__":
    main()
