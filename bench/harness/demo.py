"""Runs Redis with and without libtier on real records, and checks every value afterwards."""

import argparse
import sys
import time
from pathlib import Path

from .process import MIB, Build, Failure
from .progress import Progress
from .servers import Server


def demonstrate(plain: Server, tiered: Server, keys: int, idle_s: int) -> None:
    progress = Progress()

    def memory() -> str:
        return (f"{plain.memory_bytes() / MIB:.0f} MiB without libtier, "
                f"{tiered.memory_bytes() / MIB:.0f} MiB with it")

    progress.say(f"Loading {keys:,} records of the package index into two Redis servers")
    for server in plain, tiered:
        server.load(keys, lambda done: progress.show(done / keys, memory()))
    progress.say(f"  {memory()}")

    progress.say(f"Leaving both idle for {idle_s} s (engine: {tiered.stat()['engine']})")
    for second in range(1, idle_s + 1):
        time.sleep(1)
        progress.show(second / idle_s, memory())
    plain_bytes, tiered_bytes = plain.memory_bytes(), tiered.memory_bytes()
    progress.say(f"  {memory()}")

    progress.say("Reading every value back")
    tiered.verify(lambda done: progress.show(done / keys, f"{done:,} are exact"))
    progress.say(f"  all {keys:,} are exact\n")
    progress.say(f"RSS without libtier  {plain_bytes / MIB:5.0f} MiB")
    progress.say(f"RSS with libtier     {tiered_bytes / MIB:5.0f} MiB  "
                 f"({tiered_bytes / plain_bytes:.2f} of that)")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--records", type=int, default=500_000, help="default: %(default)s")
    parser.add_argument("--idle", type=int, default=45, metavar="SECONDS",
                        help="default: %(default)s")
    parser.add_argument("--engine", choices=["uffd", "mprotect"],
                        help="default: the best that this machine allows")
    options = parser.parse_args()
    if options.records < 1 or options.idle < 0:
        parser.error("--records must be positive, and --idle not negative")

    build = Build(options.build.resolve())
    settings = {"engine": options.engine} if options.engine else {}
    try:
        with Server(build, "redis") as plain, Server(build, "redis", settings) as tiered:
            demonstrate(plain, tiered, options.records, options.idle)
    except Failure as failure:
        sys.exit(f"\ndemo: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
