#!/usr/bin/env python3
"""refresh.py check|write REFERENCE PAGE...: keeps the generated tables of the pages current."""

import re
import subprocess
import sys
from pathlib import Path

TABLE = re.compile(r"(<!-- The table of (\w+) is generated: .*-->\n)(?:\|.*\n)*")


def refreshed(page: Path, reference: str) -> str:
    text, count = TABLE.subn(
        lambda found: found[1] + subprocess.check_output([reference, found[2]], text=True),
        page.read_text())
    if not count:
        sys.exit(f"{page} has no generated table")
    return text


def main(mode: str, reference: str, *names: str) -> None:
    for page in map(Path, names):
        text = refreshed(page, reference)
        if mode == "write":
            page.write_text(text)
        elif text != page.read_text():
            sys.exit(f"{page} is out of date: run ninja -C build refresh-docs")


if __name__ == "__main__":
    main(*sys.argv[1:])
