"""Large heaps: how costs grow with size, and what an idle one costs."""

import statistics
import time
from contextlib import ExitStack

from ..context import MIN_IDLE_S, Context, counters
from ..process import Json, Process
from ..turns import latency, take_turns
from .faults import ROUNDS, start_pages
from .workloads import SINGLE_TIER

SMALL_MIB, IDLE_MIB, LARGE_MIB = 1024, 4096, 10240
STEP_MIB = 256
TOUCHES = 8000
PASS_SAMPLES = 7
WATCH_S = 10


def fill(context: Context, arms: list[Process], mib: int, *, evict: bool) -> None:
    """All at once, since nothing is timed. Evicting on the way keeps the peak down."""
    for step in context.progress.steps(-(-mib // STEP_MIB), f"fill {mib} MiB"):
        piece = (step * STEP_MIB, min((step + 1) * STEP_MIB, mib))
        for command in [("fill", *piece)] + [("move", *piece, 1)] * evict:
            for arm in arms:
                arm.send(*command)
            for arm in arms:
                arm.receive()


def pass_ns(process: Process) -> float:
    """The median time of the next few passes."""
    times: dict[int, int] = {}
    with process.turn():
        deadline_s = process.running_s() + 4 * PASS_SAMPLES
        while len(times) < PASS_SAMPLES and process.running_s() < deadline_s:
            stat = counters(process)
            times[stat["passes"]] = stat["pass_ns"]
            time.sleep(0.3)
    return statistics.median(times.values())


def run_scale(context: Context) -> None:
    sizes = {"small": context.sized(SMALL_MIB), "large": context.sized(LARGE_MIB)}
    with ExitStack() as stack:
        arms: dict[str, Process] = {}
        for size, mib in sizes.items():
            group = {f"{engine} {size}": stack.enter_context(
                start_pages(context, mib, context.settings(engine, tiers=SINGLE_TIER)))
                for engine in context.engines}
            fill(context, list(group.values()), mib, evict=True)
            for arm in group.values():
                arm.stop()
            arms |= group

        rows: dict[str, Json] = {}
        for name, arm in arms.items():
            context.progress.show(len(rows) / len(arms), "time passes")
            rows[name] = {"pass_ns": pass_ns(arm)}
            with arm.turn():
                rows[name]["metadata_bytes"] = counters(arm)["metadata_bytes"]
        take_turns(arms, context.progress.steps(ROUNDS, "fault"),
                   lambda arm, _: arm.ask("touch", context.sized(TOUCHES // ROUNDS)))
        for name, arm in arms.items():
            rows[name] |= latency(arm)

    growth = sizes["large"] / sizes["small"]
    for engine in context.engines:
        small, large = rows[f"{engine} small"], rows[f"{engine} large"]
        context.record("scale", {"arm": engine}, {
            "small_mib": sizes["small"], "large_mib": sizes["large"], "small": small,
            "large": large, "fault_ratio": large["p50_ns"] / small["p50_ns"],
            "pass_per_byte_ratio": large["pass_ns"] / small["pass_ns"] / growth,
            "metadata_per_byte_ratio": large["metadata_bytes"] / small["metadata_bytes"] / growth})


def run_background(context: Context) -> None:
    mib = context.sized(IDLE_MIB)
    with ExitStack() as stack:
        arms = {engine: stack.enter_context(start_pages(context, mib, context.settings(engine)))
                for engine in context.engines}
        fill(context, list(arms.values()), mib, evict=False)
        context.idle(MIN_IDLE_S)
        context.wait_until_quiet(arms.values())

        before = {engine: (arm.cpu_ns(), arm.running_s()) for engine, arm in arms.items()}
        context.progress.wait(context.timed(WATCH_S), "watch the idle process")
        for engine, arm in arms.items():
            cpu_ns, start_s = before[engine]
            cpu_share = (arm.cpu_ns() - cpu_ns) / 1e9 / (arm.running_s() - start_s)
            stat = counters(arm)
            context.record("background", {"arm": engine}, {
                "managed_bytes": stat["managed_bytes"], "cpu_ratio": cpu_share,
                "metadata_ratio": stat["metadata_bytes"] / stat["managed_bytes"],
                "anonymous_bytes": arm.memory_bytes("RssAnon"), "counters": stat})
