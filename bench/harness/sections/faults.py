"""What one eviction and one fault cost, beside the least that they could."""

from contextlib import ExitStack
from itertools import product
from tempfile import TemporaryDirectory

from ..context import Context, counters
from ..process import MIB, Json, Process, Settings
from ..turns import compare, latency, rate, take_turns

CODECS = ["lz4", "zstd", "deflate"]
POOLS = ["zbud", "z3fold", "zsmalloc"]
ROUNDS = 16
MIN_MIB = 32  # libtier trains no dictionary for a very small heap
TOUCHES_PER_MIB = 32  # an eighth of the pages: few have a neighbour that is already back


def start_pages(context: Context, mib: int, settings: Settings) -> Process:
    command = [context.build.program("pages"), context.build.records, mib]
    return Process(context.build, command, settings, linked=True)


def start_tier(context: Context, mib: int, engine: str, tier: str) -> Process:
    return start_pages(context, mib, context.settings(engine, policy="static", tiers=f"ram,{tier}"))


def evict_in_turns(context: Context, arms: dict[str, Process],
                   step_mib: int) -> dict[str, list[Json]]:
    """Leaves out the first turn, in which the dictionary is trained."""
    def move(arm: Process, number: int) -> Json:
        tier = [] if arm.settings is None else [1]
        return arm.ask("move", number * step_mib, (number + 1) * step_mib, *tier)

    for arm in arms.values():
        if arm.settings is not None:
            arm.ask("fill", 0, step_mib * ROUNDS)
    moves = take_turns(arms, context.progress.steps(ROUNDS, "evict"), move)
    return {name: turns[1:] for name, turns in moves.items()}


def fault_in_turns(context: Context, arms: dict[str, Process], step_mib: int) -> dict[str, Json]:
    take_turns(arms, context.progress.steps(ROUNDS, "fault"),
               lambda arm, _: arm.ask("touch", step_mib * TOUCHES_PER_MIB))
    return {name: latency(arm) for name, arm in arms.items()}


def run_faults(context: Context) -> None:
    step_mib = max(context.sized(16), MIN_MIB // ROUNDS)
    mib = step_mib * ROUNDS
    for codec in "lz4", "zstd":
        with ExitStack() as stack:
            def start_bare(name: str, *arguments: object) -> Process:
                command = [context.build.program(name), *arguments]
                return stack.enter_context(Process(context.build, command))

            arms = {"codec": start_bare("bare-codec", context.build.records, mib, codec)}
            for engine in context.engines:
                arms[engine] = stack.enter_context(start_tier(context, mib, engine,
                                                              f"{codec}/zsmalloc"))
            moves = evict_in_turns(context, arms, step_mib)
            mechanisms = {}
            for engine in context.engines:
                with arms[engine].turn() as arm:
                    mechanisms[engine] = counters(arm)["mechanism"]
            for name in [*mechanisms.values()] + ["uffd-single"] * ("uffd" in context.engines):
                arms[f"bare {name}"] = start_bare("bare-fault", name, mib)
            times = fault_in_turns(context, arms, step_mib)

            decode_ns = times["codec"]["p50_ns"]
            for engine in context.engines:
                bare_ns = times[f"bare {mechanisms[engine]}"]["p50_ns"]
                fault_ns = times[engine]["p50_ns"]
                with arms[engine].turn() as arm:
                    row = times[engine] | compare(moves[engine], moves["codec"]) | {
                        "mechanism_ns": bare_ns, "decode_ns": decode_ns,
                        "fault_ratio": fault_ns / (bare_ns + decode_ns), "counters": counters(arm)}
                if engine == "uffd":
                    row["single_handler_ns"] = times["bare uffd-single"]["p50_ns"] + decode_ns
                    row["single_handler_ratio"] = fault_ns / row["single_handler_ns"]
                context.record("faults", {"codec": codec, "arm": engine}, row)


def run_disk(context: Context) -> None:
    """A miss in a file, beside a miss in memory and a direct read of the same disk."""
    step_mib = max(context.sized(8), MIN_MIB // ROUNDS)
    mib = step_mib * ROUNDS
    with ExitStack() as stack:
        directory = stack.enter_context(TemporaryDirectory(dir=context.build.root))
        tiers = {"memory": "zstd/zsmalloc", "file": f"zstd/file@{directory}"}
        arms = {f"{engine} {medium}": stack.enter_context(start_tier(context, mib, engine, tier))
                for engine in context.engines for medium, tier in tiers.items()}
        evict_in_turns(context, arms, step_mib)
        arms["read"] = stack.enter_context(
            Process(context.build, [context.build.program("bare-read"), directory, mib]))
        times = fault_in_turns(context, arms, step_mib)
        for engine in context.engines:
            read_ns, memory_ns = times["read"]["p50_ns"], times[f"{engine} memory"]["p50_ns"]
            row = times[f"{engine} file"]
            context.record("disk", {"arm": engine}, row | {
                "read_ns": read_ns, "memory_ns": memory_ns,
                "fault_ratio": row["p50_ns"] / (read_ns + memory_ns)})


def run_codecs(context: Context) -> None:
    step_mib = max(context.sized(4), MIN_MIB // ROUNDS)
    mib = step_mib * ROUNDS
    tiers = [f"{codec}/{pool}" for codec, pool in product(CODECS, POOLS)]
    for engine in context.engines:
        with ExitStack() as stack:
            arms = {tier: stack.enter_context(start_tier(context, mib, engine, tier))
                    for tier in tiers}
            moves = evict_in_turns(context, arms, step_mib)
            held_bytes = {}
            for tier, arm in arms.items():
                # Pages that the pool cannot take at a profit stay in tier 0, and count in full.
                with arm.turn():
                    held_bytes[tier] = sum(each["bytes"] for each in counters(arm)["tiers"])
            for tier, times in fault_in_turns(context, arms, step_mib).items():
                context.record("codecs", {"tier": tier, "arm": engine}, times | {
                    "compression_ratio": mib * MIB / held_bytes[tier],
                    "evict_ns": 1e9 / rate(moves[tier])})
