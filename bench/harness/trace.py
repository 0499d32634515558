"""Reads a cache trace in Twitter's format, and writes it in the form that the load client replays.

A line has: time in seconds, key, key size, value size, client, operation and time to live. Every
key that ever has a value is loaded beforehand. Deletions, times to live and the keys' own lengths
are left out, and so are requests for keys that never have a value.
"""

import random
from array import array
from dataclasses import dataclass
from pathlib import Path

from .process import MIB, Failure

READS = {b"get", b"gets"}
WRITES = {b"set", b"add", b"replace", b"cas", b"append", b"prepend", b"incr", b"decr"}
SKIPPED = {b"delete"}

# As in bench/programs/keys.c.
MAX_VALUE_BYTES = MIB // 4


@dataclass(frozen=True)
class Trace:
    keys: int
    rate: int  # requests a second, on average


def parse(line: bytes) -> tuple[int, bytes, int, bytes]:
    """A key may hold commas."""
    time, _, rest = line.partition(b",")
    key, _, size, _, operation, _ = rest.rsplit(b",", 5)
    if operation not in READS | WRITES | SKIPPED or int(size) < 0:
        raise ValueError
    return int(time), key, min(int(size), MAX_VALUE_BYTES), operation


def convert(source: Path, target: Path) -> Trace:
    """See the `trace` command in bench/programs/paced.h."""
    numbers: dict[bytes, int] = {}
    sizes, requests = array("I"), array("I")
    times: set[int] = set()
    with source.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                time, key, size, operation = parse(line)
            except ValueError:
                raise Failure(f"{source}, line {number}: this is not time, key, key size, value "
                              "size, client, operation and time to live") from None
            times.add(time)
            if operation in SKIPPED:
                continue
            if (index := numbers.setdefault(key, len(sizes))) == len(sizes):
                sizes.append(0)
            sizes[index] = sizes[index] or size
            requests.extend([index, size if operation in WRITES else 0])

    # Popular keys appear first. Loaded in that order they would lie together, which flatters us.
    order = [index for index, size in enumerate(sizes) if size]
    if not order:
        raise Failure(f"{source} has no key with a value")
    random.Random(1).shuffle(order)
    places = dict(zip(order, range(len(order))))
    words = array("I", [len(order), *(sizes[index] for index in order)])
    for index, size in zip(requests[::2], requests[1::2]):
        if index in places:
            words.extend([places[index], size])
    target.write_bytes(words.tobytes())
    count = (len(words) - 1 - len(order)) // 2
    return Trace(len(order), max(1, round(count / (max(times) - min(times) + 1))))
