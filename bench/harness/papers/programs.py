"""The programs that several papers run."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from ..context import Context
from ..process import MIB, SOURCE, Build, Json, Process
from ..sections.applications import graph_scale
from ..servers import Server
from ..slow_memory import instrument
from .contest import ALL_FAST, Contest, Starter

GRAPH_SCALE = 20
GRAPH_BYTES_PER_VERTEX = 76
GRAPH_ROUNDS = {"bfs": 1, "pagerank": 2}
GRAPH_TITLES = {"bfs": "BFS", "pagerank": "PageRank"}

# YCSB's records have ten fields of 100 bytes.
YCSB_KEYS, YCSB_VALUE_BYTES = 160_000, 1000
LEAST_KEYS = 2000

# Left to itself, the crawler would sweep during some measurements and not during others.
SERVER_OPTIONS = {"memcached": ["--extended", "no_lru_crawler"]}


def run_for(process: Process, milliseconds: int) -> Json:
    return process.ask("run", milliseconds)


def starter(context: Context, command: Sequence[object], linked: bool = False) -> Starter:
    return lambda settings, variables: Process(context.build, command, settings, linked=linked,
                                               variables=variables)


def server_starter(context: Context, kind: str, value_bytes: int) -> Starter:
    return lambda settings, variables: Server(context.build, kind, settings, value_bytes,
                                              SERVER_OPTIONS.get(kind, []), variables=variables)


def server_of(process: Process) -> Server:
    assert isinstance(process, Server)
    return process


def verify_servers(contest: Contest) -> None:
    for arm in contest.arms.values():
        with arm.turn():
            server_of(arm).verify()


def enter_ycsb(contest: Contest, kind: str, policies: Sequence[str], fast_share: float) -> None:
    """At the default interval, since a server is as busy as a full-sized one."""
    keys = max(contest.context.sized(YCSB_KEYS), LEAST_KEYS)
    contest.enter_policies(policies, math.ceil(fast_share * keys * YCSB_VALUE_BYTES / MIB),
                           server_starter(contest.context, kind, YCSB_VALUE_BYTES),
                           lambda arm, _: server_of(arm).load(keys), through_libc=True,
                           interval="1s")


@cache
def traced_graph(build: Build) -> Path:
    sources = SOURCE / "bench/programs"
    return instrument(build, "graph", [sources / "graph.c"], [sources / "common.c"])


def graph_starter(context: Context, kernel: str, traced: bool) -> Starter:
    program = traced_graph(context.build) if traced else context.build.program("graph")
    scale = graph_scale(context, GRAPH_SCALE)
    return starter(context, [program, kernel, scale, GRAPH_ROUNDS[kernel], "trials"])


def enter_graph(contest: Contest, kernel: str, policies: Sequence[str], fast_share: float) -> None:
    context = contest.context
    graph_bytes = GRAPH_BYTES_PER_VERTEX << graph_scale(context, GRAPH_SCALE)
    fast_mib = math.ceil(fast_share * graph_bytes / MIB)
    contest.enter_policies(policies, fast_mib,
                           graph_starter(context, kernel, traced=context.slow_node is None),
                           lambda arm, _: run_for(arm, 0))


def enter_loads(contest: Contest, policies: Sequence[str], mib: int, parts: int, pattern: str,
                skew: float = 0, commands: Sequence[str] = (), **settings: str) -> None:
    """bench/programs/placement.c, with one part of its memory in tier 0."""
    def fill(process: Process, name: str) -> None:
        for command in commands:
            process.ask(command)
        process.ask("place", 1 if name == ALL_FAST else parts)

    mib = max(contest.context.sized(mib) // 16, 1) * 16
    command = [contest.context.build.program("placement"), mib, parts, pattern, skew]
    contest.enter_policies(policies, mib // parts, starter(contest.context, command, linked=True),
                           fill, False, heap="api", **settings)
