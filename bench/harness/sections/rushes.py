"""Misses that come far faster than `slowdown` allows: sweeps, a new working set, many threads."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

from .. import paced
from ..arms import PLAIN, Arm
from ..context import Context
from ..paced import Runner
from ..process import Json, Process
from ..servers import Server
from ..traffic import BUSY, Traffic
from ..turns import rate

# Memcached's crawler makes its own first sweep after 65 s, and its second after 190.
SETTLE_S = 60
RECOVERY_S = 16
STEP_S = 2
SLOWDOWN = 0.05

# Reads the values of some keys, and returns the cursor.
SCAN = ("local r = redis.call('SCAN', ARGV[1], 'COUNT', 200) "
        "for _, key in ipairs(r[2]) do redis.call('GET', key) end return tonumber(r[1])")


def scan(server: Server) -> None:
    cursor = "0"
    while (cursor := server.command(f'EVAL "{SCAN}" 0 {cursor}').strip(":\r\n")) != "0":
        int(cursor)


def digest(server: Server) -> None:
    int(server.command("DEBUG DIGEST").strip("+\r\n"), 16)


def crawl(server: Server) -> None:
    server.crawl()
    while server.is_crawling():
        time.sleep(0.1)


SWEEPS: dict[str, dict[str, Callable[[Server], None]]] = {
    "redis": {"SCAN with reads": scan, "DEBUG DIGEST": digest}, "memcached": {"crawler": crawl}}


def start(context: Context, stack: ExitStack, traffic: Traffic) -> list[Runner]:
    options = ["--enable-debug-command", "local"] if traffic.server == "redis" else []
    arms = [replace(arm, options=options) for arm in (Arm(PLAIN), *context.tiered_arms())]
    runners = paced.start(context.build, stack, replace(traffic, keys=context.sized(traffic.keys)),
                          arms)
    paced.load(runners)
    return runners


def serve(runners: Sequence[Runner], seconds: int) -> None:
    paced.run(runners, max(1, seconds // STEP_S), STEP_S, lambda: None)


def measure_sweep(runners: Sequence[Runner], runner: Runner,
                  sweep: Callable[[Server], None]) -> Json:
    """The requests go on meanwhile."""
    def timed() -> float:
        start_s = time.monotonic()
        sweep(runner.server)
        return time.monotonic() - start_s

    # Another server's sweep may have held up the requests to this one.
    serve(runners, RECOVERY_S)
    first = len(runner.samples)
    with ThreadPoolExecutor(1) as pool:
        seconds = pool.submit(timed)
        while not seconds.done():
            serve(runners, STEP_S)
    serve(runners, STEP_S)
    before, plain = runner.samples[first - 1].rss_bytes, runners[0].samples[-1].rss_bytes
    peak = max(sample.peak_bytes for sample in runner.samples[first:])
    return {"sweep_s": seconds.result(), "before_ratio": before / plain,
            "rise_ratio": (peak - before) / plain}


def run_sweeps(context: Context) -> None:
    """Each has fresh servers, since sweeps that come too often count as a working set."""
    for kind in context.servers:
        for name, sweep in SWEEPS[kind].items():
            with ExitStack() as stack:
                runners = start(context, stack, replace(BUSY["memcached-1.2"], server=kind))
                serve(runners, context.duration_s(SETTLE_S))
                rows = [measure_sweep(runners, runner, sweep) for runner in runners]
                paced.sweep(runners, "verify")
                for runner, row in list(zip(runners, rows))[1:]:
                    context.record("sweeps", {"sweep": name, "arm": runner.arm.name},
                                   row | {"time_ratio": row["sweep_s"] / rows[0]["sweep_s"]})


def run_onset(context: Context) -> None:
    """Even reads begin on a heap that has been idle. One engine at a time, as each takes a core."""
    for arm in context.tiered_arms():
        with ExitStack() as stack:
            traffic = BUSY["redis-uniform"]
            runners = paced.start(context.build, stack,
                                  replace(traffic, keys=context.sized(traffic.keys)),
                                  [Arm(PLAIN), arm])
            plain, tiered = runners
            paced.load(runners)
            context.idle(20)
            context.wait_until_quiet([tiered.server])
            for runner in runners:
                runner.sample({})
            before = tiered.samples[-1].rss_bytes / plain.samples[-1].rss_bytes
            shares: list[float] = []
            paced.run(runners, max(1, context.duration_s(40) // STEP_S), STEP_S,
                      lambda: shares.append(tiered.cpu_share(-2) - plain.cpu_share(-2)))
            # A step is settled if it is within the budget, and so is the mean from there on.
            settled = [at for at, share in enumerate(shares) if share <= SLOWDOWN
                       and sum(shares[at:]) <= SLOWDOWN * len(shares[at:])]
            paced.sweep(runners, "verify")
            context.record("onset", {"arm": arm.name}, {
                "before_ratio": before, "most_cpu_share": max(shares), "extra_cpu_shares": shares,
                "settle_s": settled[0] * STEP_S if settled else None})


def run_threads(context: Context) -> None:
    mib = context.sized(512)
    for arm in context.tiered_arms(tiers="ram,zstd"):
        command = [context.build.program("pages"), context.build.records, mib]
        with Process(context.build, command, arm.settings, linked=True) as process:
            process.ask("fill", 0, mib)
            turns: dict[int, list[Json]] = {1: [], 2: []}
            for threads in [1, 2] * 2:
                process.ask("move", 0, mib, 1)
                turns[threads].append(process.ask("sweep", threads))
            context.record("threads", {"arm": arm.name}, {
                "per_second": rate(turns[1]), "two_ratio": rate(turns[2]) / rate(turns[1])})
