"""Throughput, latency and memory of Redis and Memcached under load."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Event
from typing import NamedTuple

from ..arms import PLAIN, TWIN
from ..context import Context, counters
from ..process import Json, Settings
from ..servers import LARGE_VALUE_BYTES, Server
from ..turns import TURN_MS, compare, rate, take_turns
from .idle import load, verify

KEYS = 1_000_000
LARGE_KEYS = 250_000
ROUNDS = 90
SETTLE_TURN_MS = 500
WARMING_ROUNDS = 20
BURST_MS = 150
SETTLED_SHARE = 0.95

STATIC = "static"
SINGLE_TIER = "ram,lz4/zsmalloc"
SINGLE_SUFFIX = "-lz4"
TARGET_SLOWDOWN = "15%"

# Where no core is spare, compressing is paced by `slowdown` too, and takes this long.
GAUSSIAN_SETTLE_S = {"5%": 12, TARGET_SLOWDOWN: 50, "30%": 20}


class Step(NamedTuple):
    workload: str
    idle_s: int  # before it
    settle_s: int
    with_static: bool = False
    keeps_warm: bool = False  # the workload goes on in bursts during the idle time
    crawls: bool = False  # for Memcached only: its LRU crawler starts a sweep with the workload
    rounds: int = ROUNDS


# The same servers go through these in turn. The last two change the data, and so come last.
STEPS = {
    "uniform": Step("uniform", 0, 10),
    # Its target is 3% from untiered, which is within the noise of fewer rounds.
    "newest": Step("newest", 24, 3, with_static=True, keeps_warm=True, rounds=4 * ROUNDS),
    "newest-crawled": Step("newest", 0, 10, crawls=True),
    "uniform-after-idle": Step("uniform", 15, 20),
    "ycsb-c-after-idle": Step("ycsb-c", 20, 22, with_static=True),
    # The first writes meet the shadows that the reads have left.
    "ycsb-b": Step("ycsb-b", 0, 14),
    "ycsb-a": Step("ycsb-a", 0, 3),
    "ycsb-d": Step("ycsb-d", 0, 3),
}
QUICK_STEPS = ["newest", "ycsb-c-after-idle", "ycsb-a"]

# Left to itself, the crawler would sweep during some measurements and not during others.
OPTIONS = {"memcached": ["--extended", "no_lru_crawler"]}

Arms = Mapping[str, Server]


def start(context: Context, stack: ExitStack, kind: str, tiered: Mapping[str, Settings], keys: int,
          value_bytes: int = 0) -> Arms:
    arms = {}
    for name in PLAIN, TWIN, *tiered:
        arms[name] = stack.enter_context(
            Server(context.build, kind, tiered.get(name), value_bytes, OPTIONS.get(kind, [])))
        load(context, arms[name], keys)
    return arms


def cap_static(context: Context, arms: Arms, fast: str) -> None:
    """After the load, which would take many minutes under the cap."""
    if STATIC in arms:
        with arms[STATIC].turn() as server:
            server.tier("set", f"fast={fast}")
            context.wait_until_quiet([server])


def settle(context: Context, arms: Arms, workload: str, seconds: int) -> dict[str, list[Json]]:
    """Redis has nothing to learn without libtier, but must end up with its page tables as warm.

    Memcached always has: it sorts its items into hot, warm and cold lists.
    """
    def work(server: Server, number: int) -> Json:
        if server.settings is None:
            learns = server.name == "memcached" or number >= rounds - WARMING_ROUNDS
        else:
            learns = server.settings.get("policy") != STATIC
        turn = server.run(workload, SETTLE_TURN_MS if learns else TURN_MS)
        return turn | {"rss_bytes": server.memory_bytes()}

    rounds = seconds * 1000 // SETTLE_TURN_MS
    return take_turns(arms, context.progress.steps(rounds, f"settle on {workload}"), work)


def time_to_settle(turns: list[Json], steady_rate: float) -> float | None:
    """The start of the first second that comes close to the rate measured afterwards."""
    for first in range(len(turns)):
        if rate(turns[first:first + 1000 // SETTLE_TURN_MS]) >= SETTLED_SHARE * steady_rate:
            return first * SETTLE_TURN_MS / 1000
    return None


def snapshot(server: Server) -> Json:
    with server.turn():
        return counters(server)


def measure(context: Context, arms: Arms, workload: str, settle_s: int,
            round_count: int) -> dict[str, Json]:
    for server in arms.values():
        server.reset_peak()
    settling = settle(context, arms, workload, settle_s)

    # A workload that inserts has given more keys to the servers that ran longer.
    keys = max(server.keys for server in arms.values())
    for server in arms.values():
        load(context, server, keys)
        server.client.ask("latency")

    def work(server: Server, _: int) -> Json:
        return server.run(workload, TURN_MS) | {"rss_bytes": server.memory_bytes()}

    before = {name: (snapshot(server), server.cpu_ns()) for name, server in arms.items()}
    rounds = context.progress.steps(round_count, f"measure {workload}")
    turns = take_turns(arms, rounds, work)

    def mean_rss(name: str) -> float:
        return float(sum(turn["rss_bytes"] for turn in turns[name]) / len(turns[name]))

    rows = {}
    for name, server in arms.items():
        counters_before, cpu_before_ns = before[name]
        turns_ns = sum(turn["ns"] for turn in turns[name])
        rows[name] = compare(turns[name], turns[PLAIN]) | server.client.ask("latency") | {
            "rss_bytes": mean_rss(name), "rss_ratio": mean_rss(name) / mean_rss(PLAIN),
            "peak_bytes": server.memory_bytes("VmHWM"),
            "cpu_share": (server.cpu_ns() - cpu_before_ns) / turns_ns,
            "counters_before": counters_before, "counters": snapshot(server)}
        if server.settings is not None and name != STATIC:
            rows[name]["settle_s"] = time_to_settle(settling[name], rate(turns[name]))
            rows[name]["settling"] = [
                {"seconds": (number + 1) * SETTLE_TURN_MS / 1000,
                 "speed": rate([turn]) / rate(settling[PLAIN]),
                 "rss": turn["rss_bytes"] / mean_rss(PLAIN)}
                for number, turn in enumerate(settling[name])]
    return rows


def verify_tiered(context: Context, arms: Arms) -> None:
    for server in arms.values():
        if server.settings is not None:
            verify(context, server)


@contextmanager
def keep_warm(servers: list[Server], workload: str) -> Iterator[None]:
    """Gives the running servers a burst each, round and round, so that they all age at once."""
    done = Event()

    def bursts() -> None:
        while servers and not done.is_set():
            for server in servers:
                server.run(workload, BURST_MS)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(bursts)
        try:
            yield
        finally:
            done.set()
        running.result()


def run_step(context: Context, kind: str, arms: Arms, name: str) -> None:
    step = STEPS[name]
    taking_part = {arm: arms[arm] for arm in arms if arm != STATIC or step.with_static}
    crawling = list(taking_part.values()) if step.crawls else []
    for server in crawling:
        server.switch_crawler(True)
    rows = measure(context, taking_part, step.workload, context.timed(step.settle_s),
                   context.timed(step.rounds))
    for arm, row in rows.items():
        context.record("workloads", {"server": kind, "workload": name, "arm": arm}, row)
    for server in crawling:
        server.switch_crawler(False)


def run_workloads(context: Context) -> None:
    steps = {name: step for name, step in STEPS.items() if name in context.workloads}
    tiered = {engine: context.settings(engine) for engine in context.engines}
    if not context.quick and any(step.with_static for step in steps.values()):
        tiered[STATIC] = context.settings(context.engines[0], policy=STATIC)

    with ExitStack() as stack:
        groups = {kind: start(context, stack, kind, tiered, context.sized(KEYS))
                  for kind in context.servers}
        for arms in groups.values():
            cap_static(context, arms, "10%")
        everyone = [server for arms in groups.values() for server in arms.values()]
        for name, step in steps.items():
            if step.idle_s:
                for server in everyone:
                    server.resume()
                with keep_warm(everyone if step.keeps_warm else [], step.workload):
                    context.idle(step.idle_s)
                    context.wait_until_quiet(everyone)
                for server in everyone:
                    server.stop()
            for kind, arms in groups.items():
                if kind == "memcached" or not step.crawls:
                    run_step(context, kind, arms, name)
        for arms in groups.values():
            verify_tiered(context, {engine: arms[engine] for engine in context.engines})


def run_gaussian(context: Context) -> None:
    for kind in context.servers[:1] if context.quick else context.servers:
        sweep = kind == "redis" and not context.quick
        slowdowns = list(GAUSSIAN_SETTLE_S) if sweep else [TARGET_SLOWDOWN]
        tiered = {}
        for engine in context.engines:
            tiered[engine] = context.settings(engine)
            if not context.quick:
                tiered[engine + SINGLE_SUFFIX] = {**tiered[engine], "tiers": SINGLE_TIER}
        if sweep:
            tiered[STATIC] = context.settings(context.engines[0], policy=STATIC)

        with ExitStack() as stack:
            arms = start(context, stack, kind, tiered, context.sized(LARGE_KEYS), LARGE_VALUE_BYTES)
            cap_static(context, arms, "60%")
            for slowdown in slowdowns:
                taking_part = {arm: arms[arm] for arm in arms
                               if arm != STATIC or slowdown == TARGET_SLOWDOWN}
                for arm in tiered:
                    with arms[arm].turn() as server:
                        server.tier("set", f"slowdown={slowdown}")
                # No page counts as cold until the server has run for a while.
                settle_s = context.timed(GAUSSIAN_SETTLE_S[slowdown])
                settle_s += 8 if slowdown == slowdowns[0] else 0
                rows = measure(context, taking_part, "gaussian", settle_s, context.timed(ROUNDS))
                for arm, row in rows.items():
                    context.record("gaussian", {"server": kind, "slowdown": slowdown, "arm": arm},
                                   row)
            verify_tiered(context, arms)
