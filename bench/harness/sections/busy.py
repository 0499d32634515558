"""What operators run: servers at a fixed rate of requests, each beside an untiered twin."""

import os
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from .. import paced, trace
from ..arms import PLAIN, Arm
from ..context import Context
from ..estimate import estimate
from ..paced import Runner
from ..process import MIB, Failure, Json
from ..traffic import BUSY, GRID, TURNOVER, Traffic, find_traffic

STEP_S = 5

QUICK_CASES = ["redis-1.2", "redis-lru"]


@dataclass
class Case:
    name: str
    traffic: Traffic
    runners: list[Runner]  # the untiered one first
    series: dict[str, list[Json]] = field(default_factory=dict)
    estimate: Future[Json] | None = None


def start_case(context: Context, stack: ExitStack, name: str) -> Case:
    traffic = find_traffic(name)
    traffic = replace(traffic, keys=context.sized(traffic.keys),
                      memory_mib=traffic.memory_mib and context.sized(traffic.memory_mib))
    if traffic.trace:
        converted = Path(stack.enter_context(TemporaryDirectory(prefix="libtier-"))) / "trace"
        found = trace.convert(Path(traffic.trace), converted)
        traffic = replace(traffic, trace=str(converted), keys=found.keys, skew=0,
                          rate=traffic.rate if ":rate=" in name else found.rate)
    settings = {}
    if traffic.file_tier:
        # The build directory is on a disk, which /tmp often is not.
        directory = stack.enter_context(TemporaryDirectory(dir=context.build.root))
        settings["tiers"] = f"ram,lz4,zstd,zstd/file@{directory}"
    arms = [Arm(PLAIN), *context.tiered_arms(**settings), *context.extra_arms]
    return Case(name, traffic, paced.start(context.build, stack, traffic, arms))


def show_step(context: Context, case: Case) -> None:
    plain = case.runners[0]
    for runner in case.runners:
        step = paced.last_step(runner, plain)
        case.series.setdefault(runner.arm.name, []).append(step)
        use = (f"CPU {runner.cpu_share(-2):6.1%}" if runner is plain else
               f"CPU {step['extra_cpu_share']:+6.1%}  RSS ratio {step['rss_ratio']:.3f}  "
               f"{step['misses_per_s']:5.0f} misses/s  {step['faults_per_s']:5.0f} faults/s")
        context.progress.say(f"  {step['seconds']:4} s  {case.name}  {runner.arm.name:14} "
                             f"{step['rss_bytes'] / MIB:5.0f} MiB  "
                             f"p99 {step['p99_ns'] / 1e3:6.0f} µs  {use}")


def summarize(case: Case, first: int) -> dict[str, Json]:
    plain, traffic = case.runners[0], case.traffic
    rows = {runner.arm.name: paced.summarize(runner, plain, first) for runner in case.runners}
    for runner in case.runners[1:]:
        row = rows[runner.arm.name]
        if traffic.rate:
            for tail in "p99", "p999":
                row[f"{tail}_ratio"] = row[f"{tail}_ns"] / rows[PLAIN][f"{tail}_ns"]
        if traffic.rate and not (traffic.inserts or traffic.random_values or traffic.trace):
            best = runner.server.client.ask("best", row["misses_per_s"])["hidden_share"]
            row["best_hidden_share"] = best
            if best and "hidden_share" in row and row["misses_per_s"] >= paced.MIN_MISSES_PER_S:
                row["of_best_ratio"] = row["hidden_share"] / best
        if case.estimate:
            row |= case.estimate.result()
    return rows


def finish(context: Context, section: str, case: Case, rows: dict[str, Json], seconds: int) -> None:
    """A case is recorded only once every value of every server has been read back."""
    for runner, verified in zip(case.runners, paced.sweep(case.runners, "verify")):
        name, held = runner.arm.name, verified["keys"] - verified["absent"]
        if not held:
            raise Failure(f"{case.name}, {name}: the server holds no keys")
        row = rows[name] | {"traffic": asdict(case.traffic), "keys": held, "seconds": seconds,
                            "series": case.series[name]}
        if case.traffic.inserts:
            capacity = held if case.traffic.memory_mib else case.traffic.keys
            row["turnovers"] = (verified["keys"] - case.traffic.keys) / capacity
        context.record(section, {"case": case.name, "arm": name}, row)
        if name != PLAIN:
            cost = f", {row['miss_ns'] / 1e3:.0f} µs a miss, all in" if "miss_ns" in row else ""
            context.progress.say(f"    CPU {row['extra_cpu_share']:+.1%} of a core, "
                                 f"{row['misses_per_s']:.0f} misses/s{cost}")


def measure(context: Context, section: str, names: list[str]) -> None:
    with ExitStack() as stack:
        cases = [start_case(context, stack, name) for name in names]
        runners = [runner for case in cases for runner in case.runners]
        seconds = context.duration_s(max(case.traffic.seconds for case in cases))
        steps = max(5, round(seconds / STEP_S))
        first = round(steps * (1 - paced.MEASURED_SHARE))

        def show() -> None:
            for case in cases:
                show_step(context, case)

        context.progress.say(f"  {', '.join(names)}: loading, then {seconds} s of requests")
        paced.load(runners)
        # `tier estimate` reads the twin while nothing is measured. It takes the right to ptrace.
        with ThreadPoolExecutor(len(cases)) as pool:
            for case in cases if section == "busy" and os.geteuid() == 0 else []:
                case.estimate = pool.submit(estimate, case.runners[0].server,
                                            min(10, max(1, seconds // 4)), delay_s=seconds / 10)
            paced.run(runners, first, seconds / steps, show)
        paced.start_measuring(runners)
        paced.run(runners, steps - first, seconds / steps, show)
        for case, rows in [(case, summarize(case, first)) for case in cases]:
            finish(context, section, case, rows, seconds)


def run_cases(context: Context, section: str, known: Collection[str]) -> None:
    """One case's failure does not keep the later ones from running."""
    usual = [name for name in known if name in QUICK_CASES or not context.quick]
    names = [name for name in context.chosen(known, usual)
             if find_traffic(name).server in context.servers
             and context.has_program(find_traffic(name).program)]
    failures = []
    for at in range(0, len(names), context.together):
        try:
            measure(context, section, names[at:at + context.together])
        except Failure as failure:
            failures.append(f"{', '.join(names[at:at + context.together])}: {failure}")
            context.progress.say(f"  FAILED: {failures[-1]}")
    if failures:
        raise Failure("; ".join(failures))


def run_busy(context: Context) -> None:
    run_cases(context, "busy", BUSY)


def run_turnover(context: Context) -> None:
    run_cases(context, "turnover", TURNOVER)


def run_grid(context: Context) -> None:
    run_cases(context, "grid", GRID)
