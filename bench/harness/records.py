"""Real text records: Debian's package index, as one JSON value per package and line.

    python3 bench/harness/records.py FILE
"""

import base64
import json
import os
import random
import subprocess
import sys
from pathlib import Path

# With fewer, the repeats of one record could share a page and flatter every codec.
MIN_RECORDS = 10_000

# About the number and the mean size of the real records.
RANDOM_RECORDS, RANDOM_RECORD_BYTES = 60_000, 900


def parse(paragraph: str) -> dict[str, str]:
    lines = paragraph.replace("\n ", " ").split("\n")
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def write(path: Path) -> None:
    index = subprocess.run(["apt-cache", "dumpavail"], check=True, stdout=subprocess.PIPE).stdout
    paragraphs = index.decode(errors="replace").strip().split("\n\n")
    if len(paragraphs) < MIN_RECORDS:
        sys.exit("The package index is missing or too small. Run apt-get update.")
    partial = path.with_suffix(f".{os.getpid()}")
    with partial.open("w", encoding="utf-8") as file:
        for paragraph in paragraphs:
            print(json.dumps(parse(paragraph), ensure_ascii=False), file=file)
    partial.replace(path)


def write_random(path: Path) -> None:
    """Records that no codec can shrink, like values that a client has compressed or encrypted."""
    generator = random.Random(1)
    partial = path.with_suffix(f".{os.getpid()}")
    with partial.open("wb") as file:
        for _ in range(RANDOM_RECORDS):
            file.write(generator.randbytes(RANDOM_RECORD_BYTES).replace(b"\n", b" ") + b"\n")
    partial.replace(path)


def write_noisy(path: Path, records: Path) -> None:
    """Text that compresses less: the last third of each record is a token in base64."""
    generator = random.Random(1)
    partial = path.with_suffix(f".{os.getpid()}")
    with partial.open("wb") as file:
        for record in records.read_bytes().splitlines():
            token = base64.b64encode(generator.randbytes(len(record) // 4))
            file.write(record[:len(record) - len(token)] + token + b"\n")
    partial.replace(path)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: records.py FILE")
    write(Path(sys.argv[1]))
