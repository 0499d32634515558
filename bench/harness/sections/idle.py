"""Memory of loaded servers that are left alone, and Redis's peak while it loads under a cap."""

import os
from contextlib import ExitStack

from ..arms import PLAIN
from ..context import Context, counters
from ..estimate import estimate
from ..process import Json
from ..servers import Server

KEYS = 500_000
IDLE_S = 45
CAP_MIB = 64


def load(context: Context, server: Server, keys: int) -> None:
    """Starts from a running server and leaves it stopped, so that it has had no idle time yet."""
    with server.turn():
        server.load(keys, lambda done: context.progress.show(done / keys, f"load {server.name}"))


def verify(context: Context, server: Server) -> None:
    with server.turn():
        server.verify(lambda done: context.progress.show(done / server.keys,
                                                         f"verify {server.name}"))


def run_peak(context: Context) -> None:
    with Server(context.build, "redis") as plain:
        load(context, plain, context.sized(KEYS))
        measure_peak(context, plain)


def measure_peak(context: Context, plain: Server) -> None:
    fast = f"{context.sized(CAP_MIB)}M"
    for arm in context.tiered_arms(fast=fast):
        with arm.start(context.build, "redis") as server:
            load(context, server, plain.keys)
            peak, plain_peak = server.memory_bytes("VmHWM"), plain.memory_bytes("VmHWM")
            load_s = server.running_s()
            verify(context, server)
            context.record("peak", {"arm": arm.name}, {
                "fast": fast, "peak_bytes": peak, "plain_peak_bytes": plain_peak,
                "peak_ratio": peak / plain_peak, "load_time_ratio": load_s / plain.running_s()})


def run(context: Context) -> None:
    arms = {PLAIN: None} | {engine: context.settings(engine) for engine in context.engines}
    with ExitStack() as stack:
        servers = {}
        for kind in context.servers:
            for arm, settings in arms.items():
                servers[kind, arm] = stack.enter_context(Server(context.build, kind, settings))
                load(context, servers[kind, arm], context.sized(KEYS))

        for server in servers.values():
            server.resume()
        idle_s = context.idle(IDLE_S)
        rows: dict[tuple[str, str], Json] = {
            key: {"rss_bytes": server.memory_bytes(),
                  "anonymous_bytes": server.memory_bytes("RssAnon"),
                  "counters": counters(server)} for key, server in servers.items()}
        # It takes the right to ptrace.
        estimates = {kind: estimate(servers[kind, PLAIN], 2)
                     for kind in context.servers if os.geteuid() == 0}
        for (kind, arm), server in servers.items():
            if arm != PLAIN:
                plain_bytes = servers[kind, PLAIN].memory_bytes()
                ratio = rows[kind, arm]["rss_bytes"] / plain_bytes
                verify(context, server)
                context.record("idle", {"server": kind, "arm": arm}, rows[kind, arm] | {
                    "keys": server.keys, "idle_s": idle_s, "plain_rss_bytes": plain_bytes,
                    "rss_ratio": ratio} | estimates.get(kind, {}))
