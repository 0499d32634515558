"""The rival: the kernel's proactive reclaim into zram, with the heap and load of `redis-1.2`.

It runs in an emulated guest, where times mean nothing. So it counts bytes and misses.
"""

from pathlib import Path
from statistics import mean

from guest import Guest, Unavailable, fetch_kernel, tool

from ..context import Context
from ..process import MIB, Failure
from ..traffic import BUSY
from .zram import KERNEL_SERIES

CASE = "redis-1.2"

# The memory to which the server is held, in percent of what it had. With 0 it is left idle.
PERCENTS = [70, 55, 45, 38, 0]
STEP_REQUESTS = 5000

# The kernel learns which pages are used only while it reclaims. It gets about as many requests for
# that as libtier has had when it is measured, most of them at the first size.
WARMING_STEPS, LEARNING_STEPS, SETTLING_STEPS, MEASURED_STEPS = 16, 300, 50, 10
TIMEOUT_S = 3000


def run(context: Context) -> None:
    traffic, load = BUSY[CASE], context.build.program("load")
    keys = context.sized(traffic.keys)
    variables = {
        "LOAD": load, "RECORDS": context.build.records, "KEYS": keys,
        "TRAFFIC": f"{STEP_REQUESTS} {traffic.skew} {traffic.updates} 0 0",
        "PERCENTS": " ".join(map(str, PERCENTS)), "WARMING_STEPS": context.timed(WARMING_STEPS),
        "LEARNING_STEPS": context.timed(LEARNING_STEPS),
        "SETTLING_STEPS": context.timed(SETTLING_STEPS),
        "MEASURED_STEPS": context.timed(MEASURED_STEPS)}
    script = ("".join(f"{name}='{value}'\n" for name, value in variables.items())
              + Path(__file__).with_suffix(".sh").read_text())
    context.progress.say(f"  {keys:,} keys in an emulated guest")
    try:
        kernel = fetch_kernel(KERNEL_SERIES)
        files = [load, context.build.records, Path(tool("redis-server", "redis-server"))]
        outcome = Guest(kernel, files, fast_mib=600 + 2000 * keys // MIB, slow_mib=0,
                        zram=True).run(script, TIMEOUT_S)
    except Unavailable as reason:
        raise Failure(f"no guest: {reason}") from reason
    if outcome.status != 0:
        raise Failure(f"the guest failed: {outcome.output or outcome.console}")

    steps = [list(map(int, line.split()[1:])) for line in outcome.output.splitlines()
             if line.startswith("step ")]
    for percent in PERCENTS:
        own = [step[1:] for step in steps if step[0] == percent]
        context.record("reclaim", {"percent": percent}, {
            "kernel": kernel.release, "keys": keys,
            "held_ratio": mean(held / whole for held, whole, _ in own),
            "miss_ratio": mean(misses for _, _, misses in own) / STEP_REQUESTS})
