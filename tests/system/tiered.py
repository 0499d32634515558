"""What the tests of real programs share. They run through `under`, with LIBTIER set."""

import functools
import os
import random
import sys
import time
import unittest
from pathlib import Path

PATIENCE_S = 90


def environment(**settings):
    """Preloads libtier with these settings; with none, leaves it out."""
    variables = dict(os.environ, LC_ALL="C")
    variables.pop("MALLOC_PERTURB_", None)  # set by meson; glibc would touch all it allocates
    if settings:
        variables["LD_PRELOAD"] = os.environ["LIBTIER"]
        variables.update({f"TIER_{name.upper()}": value for name, value in settings.items()})
    return variables


@functools.cache
def corpus():
    chooser = random.Random(1)
    words = ["".join(chooser.choices("etaoinshrdlu", k=chooser.randint(3, 9))) for _ in range(60)]
    return " ".join(chooser.choices(words, k=200_000)).encode()


def text(seed, length):
    """Text that compresses, though not to nothing, and differs for each seed."""
    start = seed * 7919 % (len(corpus()) - length)
    return (b"%d " % seed + corpus()[start:start + length])[:length]


def anonymous_bytes(pid):
    """The process's resident memory that no file backs, by the kernel's account."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("RssAnon:"):
            return int(line.split()[1]) * 1024
    raise ProcessLookupError(pid)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(0.02)


def main():
    """Exits with 77, which meson reports as a skip, if no test can run."""
    result = unittest.main(exit=False, verbosity=2).result
    if not result.wasSuccessful():
        sys.exit(1)
    sys.exit(77 if len(result.skipped) == result.testsRun else 0)
