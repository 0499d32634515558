"""What one eviction and one fault cost, beside the least that they could."""

from contextlib import ExitStack
from itertools import product

from ..context import Context, counters
from ..process import MIB, Failure, Json, Process, Settings
from ..turns import compare, latency, take_turns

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


def run_faults(context: Context) -> None:
    step_mib = max(context.sized(16), MIN_MIB // ROUNDS)
    mib = step_mib * ROUNDS
    for codec in "lz4", "zstd":
        with ExitStack() as stack:
            def start_bare(name: str, *arguments: object) -> Process:
                command = [context.build.program(name), *arguments]
                return stack.enter_context(Process(context.build, command))

            bare_codec = start_bare("bare-codec", context.build.records, mib, codec)
            bare_codec.ask("latency")
            arms = {"codec": bare_codec}
            for engine in context.engines:
                arms[engine] = stack.enter_context(start_tier(context, mib, engine,
                                                              f"{codec}/zsmalloc"))
                arms[engine].ask("fill", 0, mib)

            def move(arm: Process, number: int) -> Json:
                tier = [] if arm is bare_codec else [1]
                return arm.ask("move", number * step_mib, (number + 1) * step_mib, *tier)

            # The first move trains the dictionary, which the bare codec did beforehand.
            moves = take_turns(arms, context.progress.steps(ROUNDS, f"evict by {codec}"), move)
            moves = {name: turns[1:] for name, turns in moves.items()}
            for name in context.engines + ["uffd-single"] * ("uffd" in context.engines):
                arms[f"bare {name}"] = start_bare("bare-fault", name, mib)
                arms[f"bare {name}"].ask("latency")
            take_turns(arms, context.progress.steps(ROUNDS, f"fault on {codec}"),
                       lambda arm, _: arm.ask("touch", step_mib * TOUCHES_PER_MIB))

            times = {name: latency(arm) for name, arm in arms.items()}
            decode_ns = times["codec"]["p50_ns"]
            for engine in context.engines:
                bare_ns, fault_ns = times[f"bare {engine}"]["p50_ns"], times[engine]["p50_ns"]
                with arms[engine].turn() as arm:
                    row = times[engine] | compare(moves[engine], moves["codec"]) | {
                        "mechanism_ns": bare_ns, "decode_ns": decode_ns,
                        "fault_ratio": fault_ns / (bare_ns + decode_ns), "counters": counters(arm)}
                if engine == "uffd":
                    row["single_handler_ns"] = times["bare uffd-single"]["p50_ns"] + decode_ns
                    row["single_handler_ratio"] = fault_ns / row["single_handler_ns"]
                context.record("faults", {"codec": codec, "arm": engine}, row)


def run_codecs(context: Context) -> None:
    mib = max(context.sized(96), MIN_MIB)
    tiers = [f"{codec}/{pool}" for codec, pool in product(CODECS, POOLS)]
    for tier, engine in product(tiers, context.engines):
        with start_tier(context, mib, engine, tier) as pages:
            pages.ask("fill", 0, mib)
            pages.ask("move", 0, 1, 1)  # trains the dictionary
            moved = pages.ask("move", 1, mib, 1)
            if not moved["operations"]:
                raise Failure(f"no page went to {tier}")
            # Pages that the pool cannot take at a profit stay in tier 0, and count in full.
            held_bytes = sum(each["bytes"] for each in counters(pages)["tiers"])
            pages.ask("touch", moved["operations"] // 8)
            context.record("codecs", {"tier": tier, "arm": engine}, pages.ask("latency") | {
                "compression_ratio": mib * MIB / held_bytes,
                "evict_ns": moved["ns"] / moved["operations"]})
