"""TierScape against two tiers: Redis with Gaussian reads, and PageRank."""

from collections.abc import Callable
from contextlib import ExitStack
from statistics import mean

from ..context import Context, counters
from ..process import Json, Process
from ..servers import LARGE_VALUE_BYTES
from ..slow_memory import OPTANE
from . import programs
from .contest import Contest, Starter

PAPER = "TierScape"
UNTIERED, TWO_TIERS = "untiered", "two tiers"

# The paper's Table 2, with lz4 in place of lzo. The tiers in SLOW lie on Optane.
TIERS = ["ram", "lz4/zbud", "lz4/zbud", "lz4/zsmalloc", "lz4/zsmalloc", "deflate/zsmalloc"]
SLOW = [2, 3, 5]
SLOW_PRICE = 1 / 3

# The paper tries several thresholds of hotness. Ours is a share of the pages in each epoch.
CASCADES = {f", {milliseconds} ms": {"policy": "waterfall", "interval": f"{milliseconds}ms"}
            for milliseconds in (200, 100)}

# The paper's two-tier system is its waterfall with one compressed tier, in DRAM.
ARMS = {**{name + suffix: settings for name in (TWO_TIERS, "waterfall")
           for suffix, settings in CASCADES.items()},
        **{f"analytical, alpha {alpha}": {"policy": "analytical", "alpha": str(alpha)}
           for alpha in (0.9, 0.7, 0.1)},
        "auto": {"policy": "auto", "slowdown": "15%"}}

REDIS = "Redis, Gaussian reads"
KEYS = 50_000

# The paper's cost saved and slowdown.
THEIRS = {REDIS: {TWO_TIERS: (0.35, 0.18), "waterfall": (0.56, 0.19), "analytical": (0.64, 0.14)},
          "PageRank": {TWO_TIERS: (0.25, 0.22), "waterfall": (0.41, 0.13),
                       "analytical": (0.21, 0.15)}}
THEIR_ARMS = {REDIS: ["two tiers, 100 ms", "waterfall, 100 ms", "analytical, alpha 0.1"],
              "PageRank": ["two tiers, 200 ms", "waterfall, 200 ms", "analytical, alpha 0.9"]}


def cost_bytes(process: Process) -> float:
    """Its memory, at the price of DRAM."""
    tiers = counters(process).get("tiers", [])
    slow_bytes = sum(tier["bytes"] for number, tier in enumerate(tiers) if number in SLOW)
    return float(process.memory_bytes() - (1 - SLOW_PRICE) * slow_bytes)


def measure(contest: Contest, title: str, start: Starter, fill: Callable[[Process], object],
            work: Callable[[Process, int], Json], settling_s: float) -> None:
    def priced_work(arm: Process, milliseconds: int) -> Json:
        return work(arm, milliseconds) | {"cost_bytes": cost_bytes(arm)}

    def saving(name: str, turns: dict[str, list[Json]]) -> Json:
        own, untiered = (mean(turn["cost_bytes"] for turn in turns[each])
                         for each in (name, UNTIERED))
        return {"saved_ratio": 1 - own / untiered}

    for name in UNTIERED, *ARMS:
        settings = ARMS.get(name)
        tiers, slow = (["ram", "lz4/zsmalloc"], []) if TWO_TIERS in name else (TIERS, SLOW)
        arm = contest.enter(name, start, settings and {**settings, "policy": "static"}, tiers, slow)
        fill(arm)
        if settings:
            arm.tier("set", f"policy={settings['policy']}")
        arm.stop()
    contest.play(title, settling_s, work)
    contest.measure(title, UNTIERED, 2.5, priced_work, saving)


def run(context: Context) -> None:
    keys = max(context.sized(KEYS), programs.LEAST_KEYS)
    with ExitStack() as stack:
        contest = Contest(context, stack, PAPER, OPTANE)
        measure(contest, REDIS, programs.server_starter(context, "redis", LARGE_VALUE_BYTES),
                lambda arm: programs.server_of(arm).load(keys),
                lambda arm, length: programs.server_of(arm).run("gaussian", length), 8)
        programs.verify_servers(contest)
    with ExitStack() as stack:
        measure(Contest(context, stack, PAPER, OPTANE), "PageRank",
                programs.graph_starter(context, "pagerank", traced=False),
                lambda arm: programs.run_for(arm, 0), programs.run_for, 1)
