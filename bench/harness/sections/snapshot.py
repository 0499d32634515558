"""One BGSAVE of a heap that has gone cold, and a replica's memory after its full sync."""

import re
import socket
import time
from contextlib import ExitStack

from .. import family
from ..arms import PLAIN, Arm
from ..context import MIN_IDLE_S, Context, counters
from ..process import TIMEOUT_S, Failure, Json
from ..servers import Server
from ..traffic import Traffic
from .idle import KEYS, load

POLL_S = 0.05
REPLICA_S = 60

CASES = {"save-redis": Traffic("Redis", keys=KEYS),
         "save-valkey": Traffic("Valkey", program="valkey", keys=700_000, value_bytes=230)}


def info(server: Server, name: str) -> str:
    found = re.search(f"{name}:(.*)\r", server.command("INFO", b"\r\n\r\n"))
    return found[1] if found else ""


def wait_for(server: Server, name: str, value: str) -> None:
    deadline_s = time.monotonic() + TIMEOUT_S
    while info(server, name) != value:
        if time.monotonic() > deadline_s:
            raise Failure(f"{name} was not {value} after {TIMEOUT_S} s")
        time.sleep(POLL_S)


def save(server: Server) -> Json:
    start_s = time.monotonic()
    with family.Scales(server) as scales:
        if not (answer := server.command("BGSAVE")).startswith("+"):
            raise Failure(f"BGSAVE: {answer}")
        wait_for(server, "rdb_bgsave_in_progress", "0")
    return {"save_s": time.monotonic() - start_s, "cpu_ns": family.children_cpu_ns(server),
            "peak_bytes": max(scales.take_peak_bytes(), server.memory_bytes()),
            "fork_ns": 1000 * int(info(server, "latest_fork_usec"))}


def verify_snapshot(context: Context, saver: Server, traffic: Traffic) -> None:
    """An untiered server loads the file, and must then hold every value."""
    with Arm(PLAIN).start(context.build, "redis", ["--enable-debug-command", "yes"],
                          traffic.value_bytes, program=traffic.program) as reader:
        (saver.directory / "dump.rdb").rename(reader.directory / "dump.rdb")
        if not (answer := reader.command("DEBUG RELOAD NOSAVE")).startswith("+OK"):
            raise Failure(f"the snapshot could not be loaded: {answer}")
        reader.keys = saver.keys
        reader.verify()


def measure(context: Context, case: str, traffic: Traffic) -> None:
    with ExitStack() as stack:
        servers = {}
        for arm in Arm(PLAIN), *context.tiered_arms():
            servers[arm.name] = stack.enter_context(arm.start(
                context.build, "redis", value_bytes=traffic.value_bytes, program=traffic.program))
            load(context, servers[arm.name], context.sized(traffic.keys))
        for server in servers.values():
            server.resume()
        context.idle(MIN_IDLE_S)
        context.wait_until_quiet(servers.values())

        rows: dict[str, Json] = {
            name: {"rss_bytes": server.memory_bytes(), **save(server), "counters": counters(server)}
            for name, server in servers.items()}
        for name, row in rows.items():
            if name != PLAIN:
                verify_snapshot(context, servers[name], traffic)
            context.record("snapshot", {"case": case, "arm": name}, row | {
                f"{ratio}_ratio": row[field] / max(rows[PLAIN][field], 1)
                for ratio, field in {"time": "save_s", "cpu": "cpu_ns", "peak": "peak_bytes",
                                     "fork": "fork_ns"}.items()})


def run(context: Context) -> None:
    for case in context.chosen(CASES):
        if context.has_program(CASES[case].program):
            measure(context, case, CASES[case])


def run_replica(context: Context) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    arms = context.tiered_arms()
    with ExitStack() as stack:
        source = stack.enter_context(Arm(PLAIN).start(
            context.build, "redis", ["--bind", "127.0.0.1", "--port", port]))
        primaries = [stack.enter_context(arm.start(context.build, "redis")) for arm in arms]
        for server in source, *primaries:
            server.load(context.sized(KEYS))
        replicas = [stack.enter_context(arm.start(context.build, "redis",
                                                  ["--replicaof", "127.0.0.1", port]))
                    for arm in arms]
        for replica in replicas:
            wait_for(replica, "master_link_status", "up")
        context.idle(REPLICA_S)
        rows = [{"rss_ratio": replica.memory_bytes() / source.memory_bytes(),
                 "primary_ratio": primary.memory_bytes() / source.memory_bytes()}
                for primary, replica in zip(primaries, replicas)]
        for arm, replica, row in zip(arms, replicas, rows):
            replica.keys = source.keys
            replica.verify()
            context.record("replica", {"arm": arm.name}, row)
