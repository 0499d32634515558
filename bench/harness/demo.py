"""Runs Redis with and without libtier under the same requests, and checks every value."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from . import paced
from .arms import ENGINES, PLAIN, Arm
from .paced import Runner
from .process import MIB, Build, Failure, Json
from .progress import Progress
from .traffic import Traffic

STEP_S = 5
LABEL_WIDTH, CELL_WIDTH = 22, 18


def show_step(progress: Progress, plain: Runner, tiered: Runner) -> None:
    def cells(runner: Runner) -> str:
        sample = runner.samples[-1]
        p99 = f"{sample.work['p99_ns'] / 1e3:6.0f} µs" if sample.work["operations"] else ""
        return f"{sample.rss_bytes / MIB:5.0f} MiB {runner.cpu_share(-2):6.1%} {p99:9}"

    seconds = plain.samples[-1].seconds - plain.samples[0].seconds
    progress.say(f"  {seconds:4.0f} s  {cells(plain)}  |  {cells(tiered)}".rstrip())


def run_for(progress: Progress, runners: list[Runner], seconds: float) -> None:
    steps = max(1, round(seconds / STEP_S))
    paced.run(runners, steps, seconds / steps, lambda: show_step(progress, *runners))


def busy_lines(rows: list[Json]) -> list[list[str]]:
    return [["peak RSS", *(f"{row['peak_bytes'] / MIB:.0f} MiB" for row in rows),
             f"{rows[1]['rss_ratio']:.2f} of that"],
            ["CPU, of one core", *(f"{row['cpu_share']:.1%}" for row in rows)],
            ["p99 latency", *(f"{row['p99_ns'] / 1e3:.0f} µs" for row in rows)]]


def demonstrate(runners: list[Runner], traffic: Traffic, idle_s: int) -> None:
    progress = Progress()
    plain, tiered = runners
    progress.say(f"Loading {traffic.keys:,} records of the package index into two Redis servers")
    paced.load(runners)

    engine = tiered.samples[0].counters.get("engine", "not started yet")
    progress.say(f"Sending each {traffic.rate:,} requests a second for {traffic.seconds} s: "
                 f"Zipf {traffic.skew}, {traffic.updates:.0%} writes (engine: {engine})")
    progress.say(f"{'':10}{'without libtier':^26}  |  {'with libtier':^26}".rstrip())
    progress.say(f"{'':10}{'RSS':>9} {'CPU':>6} {'p99':>9}  |  {'RSS':>9} {'CPU':>6} {'p99':>9}")
    measured_s = traffic.seconds * paced.MEASURED_SHARE
    run_for(progress, runners, traffic.seconds - measured_s)
    first = paced.start_measuring(runners)
    run_for(progress, runners, measured_s)
    lines = [[f"the last {measured_s:.0f} s of load", "without libtier", "with libtier"],
             *busy_lines([paced.summarize(runner, plain, first) for runner in runners])]

    if idle_s:
        progress.say(f"Leaving both idle for {idle_s} s")
        for runner in runners:
            runner.server.client.ask("traffic", 0, 0, 0, 0, 0)
        run_for(progress, runners, idle_s)
        rss = [runner.samples[-1].rss_bytes for runner in runners]
        lines.append(["RSS when idle", *(f"{each / MIB:.0f} MiB" for each in rss),
                      f"{rss[1] / rss[0]:.2f} of that"])

    progress.say("Reading every value back")
    paced.sweep(runners, "verify")
    progress.say(f"  all {traffic.keys:,} are exact\n")
    for label, *cells in lines:
        progress.say(f"{label:{LABEL_WIDTH}}" + "".join(f"{cell:>{CELL_WIDTH}}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--records", type=int, default=250_000, help="default: %(default)s")
    parser.add_argument("--rate", type=int, default=2500,
                        help="requests a second; default: %(default)s")
    parser.add_argument("--seconds", type=int,
                        help="how long the requests run; default: 75, or as long as --idle")
    parser.add_argument("--idle", type=int, default=0, metavar="SECONDS",
                        help="then leave the servers idle for so long")
    parser.add_argument("--engine", choices=ENGINES,
                        help="default: the best that this machine allows")
    options = parser.parse_args()
    seconds = max(options.idle or 75, 5) if options.seconds is None else options.seconds
    if min(options.records, options.rate) < 1 or seconds < 5 or options.idle < 0:
        parser.error("--records and --rate must be positive, --seconds 5 or more, and --idle not "
                     "negative")

    traffic = Traffic("Redis", keys=options.records, rate=options.rate, seconds=seconds)
    arms = [Arm(PLAIN), Arm("libtier", {"engine": options.engine} if options.engine else {})]
    try:
        with ExitStack() as stack:
            demonstrate(paced.start(Build(options.build.resolve()), stack, traffic, arms), traffic,
                        options.idle)
    except Failure as failure:
        sys.exit(f"\ndemo: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
