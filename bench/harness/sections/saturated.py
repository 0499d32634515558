"""Throughput of servers that run flat out. Each case has fresh servers, and can run alone."""

from contextlib import ExitStack
from typing import NamedTuple

from ..arms import PLAIN, TWIN, Arm
from ..context import Context
from ..process import Failure, Json
from ..servers import Server
from ..turns import TURN_MS, compare, take_turns
from .idle import load
from .workloads import OPTIONS, STATIC, Arms, keep_warm, measure, verify_tiered

KEYS = 500_000

# For each arm: half to settle, and half to be measured.
SECONDS = 40
COLD_AFTER_S = 24
MAX_SWEEP_TURNS = 2000


class Case(NamedTuple):
    title: str
    server: str
    workload: str
    moves: bool = True  # if not, no page is hidden, and only the wrappers' cost is left
    cools: bool = False  # the rest of the heap is first given time to be compressed
    sweeps: bool = False


CASES = {
    "flat-redis-zipf": Case("Redis, Zipf 0.99", "redis", "ycsb-b"),
    "flat-memcached-zipf": Case("Memcached, Zipf 0.99", "memcached", "ycsb-b"),
    "flat-redis-uniform": Case("Redis, uniform", "redis", "uniform"),
    "flat-redis-newest": Case("Redis, the newest 5%", "redis", "newest", cools=True),
    "flat-memcached-sweep": Case("Memcached, during a sweep", "memcached", "newest", cools=True,
                                 sweeps=True),
    "flat-redis-unmoved": Case("Redis, nothing faults", "redis", "ycsb-b", moves=False),
    "flat-memcached-unmoved": Case("Memcached, nothing faults", "memcached", "ycsb-b", moves=False),
}
QUICK_CASES = ["flat-redis-zipf"]


def cool(context: Context, arms: Arms, workload: str) -> None:
    for server in arms.values():
        server.resume()
    with keep_warm(list(arms.values()), workload):
        context.idle(COLD_AFTER_S)
        context.wait_until_quiet(arms.values())
    for server in arms.values():
        server.stop()


def measure_sweep(context: Context, arms: Arms, workload: str) -> dict[str, Json]:
    """Each tiered server is measured for one whole sweep. The untiered ones sweep throughout."""
    def work(server: Server, _: int) -> Json:
        if server.settings is None:
            server.crawl()
        return server.run(workload, TURN_MS) | {"goes_on": server.is_crawling()}

    for server in arms.values():
        server.reset_peak()
        server.switch_crawler(True)
    turns: dict[str, list[Json]] = {name: [] for name in arms}
    sweeping = dict(arms)
    for number in context.progress.steps(MAX_SWEEP_TURNS, "sweep"):
        for name, [turn] in take_turns(sweeping, [number], work).items():
            turns[name].append(turn)
            if arms[name].settings is not None and not turn["goes_on"]:
                del sweeping[name]
        if all(server.settings is None for server in sweeping.values()):
            break
    else:
        raise Failure(f"the sweep did not end in {MAX_SWEEP_TURNS * TURN_MS // 1000} s")

    peaks = {name: server.memory_bytes("VmHWM") for name, server in arms.items()}
    return {name: compare(turns[name], turns[PLAIN][:len(turns[name])]) | {
        "peak_bytes": peaks[name], "rss_bytes": peaks[name],
        "rss_ratio": peaks[name] / peaks[PLAIN], "sweep_s": len(turns[name]) * TURN_MS / 1000}
        for name in arms}


def run_case(context: Context, name: str, case: Case) -> None:
    tiered = context.tiered_arms() if case.moves else context.tiered_arms(policy=STATIC)
    seconds = context.duration_s(SECONDS)
    with ExitStack() as stack:
        arms = {}
        for arm in Arm(PLAIN), Arm(TWIN), *tiered, *context.extra_arms:
            arms[arm.name] = stack.enter_context(
                arm.start(context.build, case.server, OPTIONS.get(case.server, [])))
            load(context, arms[arm.name], context.sized(KEYS))
        if case.cools:
            cool(context, arms, case.workload)
        if case.sweeps:
            rows = measure_sweep(context, arms, case.workload)
        else:
            settle_s = max(1, seconds // 2) if case.moves and not case.cools else 1
            rows = measure(context, arms, case.workload, settle_s, seconds * 500 // TURN_MS)
        verify_tiered(context, arms)
        for arm_name, row in rows.items():
            context.record("saturated", {"case": name, "arm": arm_name},
                           row | {"keys": arms[arm_name].keys})


def run(context: Context) -> None:
    for name in context.chosen(CASES, QUICK_CASES if context.quick else None):
        if CASES[name].server in context.servers:
            run_case(context, name, CASES[name])
