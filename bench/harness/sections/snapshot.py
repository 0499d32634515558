"""Redis's BGSAVE of a heap that has gone cold: its time, and the memory of parent and child."""

import time
from contextlib import ExitStack
from pathlib import Path

from ..arms import PLAIN, Arm
from ..context import MIN_IDLE_S, Context, counters
from ..process import TIMEOUT_S, Failure, Json
from ..servers import Server
from .idle import KEYS, load

POLL_S = 0.01

# Adding up a process's memory walks its page tables, which would slow the save if done often.
WEIGH_EVERY_S = 0.25


def proportional_bytes(pid: str) -> int:
    """PSS, in which a page that parent and child share counts half for each. 0 after its end."""
    try:
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("Pss:"))


def save(server: Server) -> Json:
    pid, start_s = server.child.pid, time.monotonic()
    if not (answer := server.command("BGSAVE")).startswith("+"):
        raise Failure(f"BGSAVE: {answer}")
    peak_bytes, weighed_s = 0, 0.0
    while not (server.directory / "dump.rdb").exists():
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        if time.monotonic() - start_s > TIMEOUT_S:
            raise Failure(f"BGSAVE wrote no file in {TIMEOUT_S} s")
        if time.monotonic() - weighed_s >= WEIGH_EVERY_S:
            peak_bytes = max(peak_bytes, sum(map(proportional_bytes, [str(pid), *children])))
            weighed_s = time.monotonic()
        time.sleep(POLL_S)
    return {"save_s": time.monotonic() - start_s, "peak_bytes": peak_bytes}


def verify_snapshot(context: Context, saver: Server) -> None:
    """An untiered Redis loads the file, and must then hold every value."""
    with Server(context.build, "redis", options=["--enable-debug-command", "yes"]) as reader:
        (saver.directory / "dump.rdb").rename(reader.directory / "dump.rdb")
        if not (answer := reader.command("DEBUG RELOAD NOSAVE")).startswith("+OK"):
            raise Failure(f"the snapshot could not be loaded: {answer}")
        reader.keys = saver.keys
        reader.verify()


def run(context: Context) -> None:
    with ExitStack() as stack:
        servers = {}
        for arm in Arm(PLAIN), *context.tiered_arms():
            servers[arm.name] = stack.enter_context(arm.start(context.build, "redis"))
            load(context, servers[arm.name], context.sized(KEYS))
        for server in servers.values():
            server.resume()
        context.idle(MIN_IDLE_S)
        context.wait_until_quiet(servers.values())

        rows: dict[str, Json] = {
            name: {"rss_bytes": server.memory_bytes(), "counters": counters(server), **save(server)}
            for name, server in servers.items()}
        for name, row in rows.items():
            if name != PLAIN:
                verify_snapshot(context, servers[name])
            context.record("snapshot", {"arm": name}, row | {
                "time_ratio": row["save_s"] / rows[PLAIN]["save_s"],
                "peak_ratio": row["peak_bytes"] / rows[PLAIN]["peak_bytes"]})
