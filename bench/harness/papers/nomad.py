"""Nomad against TPP: its micro-benchmark, its three applications, and scattered Zipf."""

import math
import tempfile
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from ..context import Context, counters
from ..process import MIB, Json, Process
from ..sections import applications
from ..servers import SERVERS
from ..slow_memory import AS_FAST, CXL, instrument
from . import programs
from .contest import ALL_FAST, FIRST_TOUCH, Contest

PAPER = "Nomad"
BASELINE = "tpp"
POLICIES = [BASELINE, "nomad", "auto", FIRST_TOUCH]

# The paper's sizes in GB, as (total, working set). Its fast node has 16, but the system takes
# enough of that for the medium working set to thrash; a cap of 13 does the same.
SIZES = {"small": (20, 10), "medium": (27, 13.5), "large": (27, 27)}
FAST = 13
MIB_PER_GB = 16
MIGRATING_S, BETWEEN_S, STABLE_S = 1.5, 3, 1.5

# The paper's Table 4: its shadows' GB by the program's, where both nodes together have 30.7.
THEIR_SHADOWS = {23: 3.93, 25: 2.68, 27: 2.2, 29: 0.58}
ALL_MEMORY = 30.7

SCATTERED = "scattered Zipf"
RACING = "scattered Zipf, independent loads"

LIBLINEAR = SERVERS / "liblinear"


def mib_of(context: Context, gigabytes: float) -> int:
    return max(1, round(gigabytes * MIB_PER_GB * context.size))


def micro_benchmark(contest: Contest, size: str, access: str) -> None:
    def work(arm: Process, milliseconds: int) -> Json:
        return arm.ask(access, milliseconds)

    total, working, fast = (mib_of(contest.context, each) for each in (*SIZES[size], FAST))
    command = [contest.context.build.program("migrate"), total, working, fast]
    contest.enter_policies(POLICIES, fast, programs.starter(contest.context, command, linked=True),
                           lambda arm, _: arm.ask("place"), heap="api")
    contest.measure(f"{size}, {access}s, migrating", BASELINE, MIGRATING_S, work)
    contest.play(f"{size}, {access}s", BETWEEN_S, work)
    contest.measure(f"{size}, {access}s, stable", BASELINE, STABLE_S, work)


def shadows(contest: Contest) -> None:
    context, fast = contest.context, mib_of(contest.context, FAST)
    tiers = ["ram", f"ram:{mib_of(context, ALL_MEMORY - FAST)}M"]
    for total in THEIR_SHADOWS:
        command = [context.build.program("migrate"), *[mib_of(context, total)] * 2, fast]
        arm = contest.enter(str(total), programs.starter(context, command, linked=True),
                            {"policy": "nomad", "fast": f"{fast}M", "heap": "api"}, tiers)
        arm.ask("place")
        arm.stop()
    contest.play("shadows", 3, lambda arm, milliseconds: arm.ask("read", milliseconds))
    for name, arm in contest.arms.items():
        with arm.turn():
            held = counters(arm)["shadow_bytes"]
        contest.record("shadows", name, {"gigabytes": held / MIB / MIB_PER_GB / context.size})


def redis(contest: Contest) -> None:
    def work(arm: Process, milliseconds: int) -> Json:
        return programs.server_of(arm).run("ycsb-a", milliseconds)

    programs.enter_ycsb(contest, "redis", [*POLICIES, ALL_FAST], 0.5)
    contest.measure("Redis, YCSB-A", BASELINE, 10, work)
    programs.verify_servers(contest)


def pagerank(contest: Contest) -> None:
    programs.enter_graph(contest, "pagerank", [*POLICIES, ALL_FAST], 0.5)
    contest.measure("PageRank", BASELINE, 4, programs.run_for)


def liblinear(contest: Contest) -> None:
    """L1-regularized logistic regression, from reading its input to its end."""
    context, program = contest.context, Path("liblinear-train")
    if context.slow_node is None:
        if not LIBLINEAR.exists():
            context.progress.say(f"  skipped: liblinear's source is not in {LIBLINEAR}")
            return
        program = instrument(context.build, "liblinear", sorted(LIBLINEAR.glob("*.cpp")),
                             [LIBLINEAR / "train.c"], ["-l:libblas.so.3"])
    data = Path(contest.stack.enter_context(tempfile.NamedTemporaryFile(prefix="libtier-")).name)
    applications.write_training_set(context, data, copies=2)
    # It holds each feature twice, in 16 bytes, and trains on the second copy.
    fast = f"{math.ceil(data.read_text().count(':') * 20 / MIB)}M"
    command = [program, "-q", "-s", "6", "-e", "0.0001", data, applications.MODEL]
    for name in *POLICIES, ALL_FAST:
        policy = "static" if name in (FIRST_TOUCH, ALL_FAST) else name
        contest.enter(name, programs.starter(context, command),
                      {"policy": policy, "fast": "none" if name == ALL_FAST else fast}).stop()
    applications.run_to_the_end(context, "liblinear", contest.arms)
    for name, arm in contest.arms.items():
        contest.record("liblinear", name, {
            "speed_ratio": contest.arms[BASELINE].running_s() / arm.running_s(),
            "seconds": arm.running_s()})


def scattered(contest: Contest, engine: str) -> None:
    """At the default interval."""
    programs.enter_loads(contest, [*POLICIES, "lru", "lfu"], 128, 4, "zipf", 0.9, interval="1s",
                         engine=engine)
    contest.play(SCATTERED, 12, programs.run_for)
    contest.measure(f"{SCATTERED}, `{engine}`", BASELINE, 3, programs.run_for)


def racing(contest: Contest, engine: str) -> None:
    """Nothing slows these loads, so only their share from tier 0 counts."""
    def work(arm: Process, milliseconds: int) -> Json:
        return arm.ask("race", milliseconds)

    programs.enter_loads(contest, ["auto"], 256, 4, "zipf", 0.9, interval="1s", engine=engine)
    contest.play(RACING, 28, work)
    contest.measure(f"{RACING}, `{engine}`", "auto", 2, work, lambda name, turns: {
        "loads_ratio": 1 - sum(turn["slow"] for turn in turns[name])
        / sum(turn["operations"] for turn in turns[name])})


def run_micro_benchmark(context: Context) -> None:
    for size, access in product(["medium"] if context.quick else SIZES, ["read", "write"]):
        with ExitStack() as stack:
            micro_benchmark(Contest(context, stack, PAPER, CXL), size, access)


def run(context: Context) -> None:
    run_micro_benchmark(context)
    for experiment in redis, pagerank, liblinear, shadows:
        with ExitStack() as stack:
            experiment(Contest(context, stack, PAPER, CXL))
    for (loads, device), engine in product([(scattered, CXL), (racing, AS_FAST)], context.engines):
        with ExitStack() as stack:
            loads(Contest(context, stack, PAPER, device), engine)
