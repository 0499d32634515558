"""What libtier costs a program whose pages never move: allocation and start-up."""

import os
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from ..arms import ENGINES, PLAIN, TWIN
from ..context import Context
from ..process import Failure, Process, environment
from ..turns import TURN_MS, compare, take_turns

JEMALLOC = "jemalloc"
PEERS = {JEMALLOC: "libjemalloc.so.2", f"{JEMALLOC}-twin": "libjemalloc.so.2", "glibc": "libc.so.6",
         "memtier": "libmemtier.so.0"}
MEMTIER_SETTING = "MEMKIND_MEM_TIERS=KIND:DRAM,RATIO:1;POLICY:STATIC_RATIO"
THREADS = 8
THREADED = f"malloc and free in {THREADS} threads"
ROUNDS = 30
STARTS = 400


def run_allocation(context: Context) -> None:
    program = context.build.program("alloc")
    with ExitStack() as stack:
        arms = {}
        for name, library in PEERS.items():
            arms[name] = stack.enter_context(
                Process(context.build, ["env", f"LD_PRELOAD={library}", MEMTIER_SETTING, program]))
            arms[name].ask("churn", 0)
            if library not in Path(f"/proc/{arms[name].child.pid}/maps").read_text():
                raise Failure(f"{library} could not be preloaded")
        for engine in context.engines:
            arms[engine] = stack.enter_context(Process(context.build, [program],
                                                       context.settings(engine)))
        for arm in arms.values():
            arm.ask("churn", TURN_MS)
        # First touch goes first, so that libtier's threads are running during the churn.
        for test, command in {"first touch": ("touch", context.sized(32)),
                              "malloc and free": ("churn", TURN_MS),
                              THREADED: ("threads", THREADS, TURN_MS)}.items():
            turns = take_turns(arms, context.progress.steps(ROUNDS, test),
                               lambda arm, _: arm.ask(*command))
            for name in arms:
                context.record("allocation", {"test": test, "arm": name},
                               compare(turns[name], turns[JEMALLOC]))


def time_start(variables: dict[str, str]) -> int:
    start_ns = time.monotonic_ns()
    _, status = os.waitpid(os.posix_spawn("/bin/true", ["true"], variables), 0)
    if status:
        raise Failure(f"/bin/true ended with wait status {status}")
    return time.monotonic_ns() - start_ns


def run_startup(context: Context) -> None:
    arms = {name: environment(None, []) for name in (PLAIN, TWIN)}
    for engine in context.engines:
        if engine in ENGINES:
            arms[engine] = environment(context.settings(engine), [context.build.library])
        else:
            context.progress.say(f"  skipped: {engine}, whose launcher would be timed too")
    rounds = [{name: time_start(variables) for name, variables in arms.items()}
              for _ in context.progress.steps(context.timed(STARTS), "start /bin/true")]
    for name in arms:
        context.record("startup", {"arm": name}, {
            "p50_ns": statistics.median(times[name] for times in rounds),
            "added_ns": statistics.median(times[name] - times[PLAIN] for times in rounds)})
