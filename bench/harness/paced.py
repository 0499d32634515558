"""Servers side by side under the same load at a fixed rate, and what each one uses meanwhile."""

import math
import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from . import family
from .arms import Arm
from .context import counters
from .process import MIB, Build, Failure, Json
from .servers import Server
from .traffic import Traffic

# The figures come from this last part of a run. The rest is for settling.
MEASURED_SHARE = 0.4

# With fewer, a figure that depends on the rate of misses would be mostly noise.
MIN_MISSES_PER_S = 50

SMALL_SERVER_BYTES = 32 * MIB

DEFAULT_SAVE_POINTS = "3600 1 300 100 60 10000"

# Memcached's default. The benchmarks that saturate it give it one thread.
MEMCACHED_THREADS = 4

# A library other than libtier can wait for this file in the server's working directory, and tell
# its misses on standard error in this form.
LOADED_FILE = "loaded"
FOREIGN_MISSES = re.compile(r"([\d.]+) (?:faults|misses)/s")


@dataclass
class Sample:
    """A server at the end of a step. CPU times and counters run from its start."""

    seconds: float
    rss_bytes: int
    peak_bytes: int  # during the step
    cpu_ns: int
    client_cpu_ns: int
    log_bytes: int
    counters: Json
    work: Json  # the client's report of the step

    @property
    def misses(self) -> int:
        """Faults on pages outside tier 0, without those that only track use or catch a write."""
        return sum(tier["faults"] for tier in self.counters["tiers"][1:]) if self.counters else 0


@dataclass
class Runner:
    arm: Arm
    server: Server
    traffic: Traffic
    scales: family.Scales | None = None
    samples: list[Sample] = field(default_factory=list)

    def set_traffic(self, seconds: float) -> None:
        """For the moment that lies so long after the load."""
        traffic = self.traffic
        share = 0.55 + 0.45 * math.cos(math.tau * seconds / traffic.day_s) if traffic.day_s else 1
        self.server.client.ask("traffic", traffic.rate * share, traffic.skew, traffic.updates,
                               traffic.inserts, traffic.drift_s)

    def sample(self, work: Json) -> None:
        server = self.server
        peak_bytes = max(server.memory_bytes("VmHWM"),
                         self.scales.take_peak_bytes() if self.scales else 0)
        self.samples.append(Sample(time.monotonic(), server.memory_bytes(), peak_bytes,
                                   server.cpu_ns() + family.children_cpu_ns(server),
                                   server.client.cpu_ns(), server.log.stat().st_size, {}, work))
        server.reset_peak()

    def cpu_share(self, first: int) -> float:
        """Of one core, from the sample `first` to the last."""
        start, end = self.samples[first], self.samples[-1]
        return (end.cpu_ns - start.cpu_ns) / 1e9 / (end.seconds - start.seconds)

    def misses_per_s(self, first: int) -> float:
        start, end = self.samples[first], self.samples[-1]
        if self.arm.is_foreign:
            log = self.server.log.read_bytes()
            told = (FOREIGN_MISSES.findall(log[start.log_bytes:].decode(errors="replace"))
                    or FOREIGN_MISSES.findall(log.decode(errors="replace"))[-1:])
            return sum(map(float, told)) / len(told) if told else 0
        return (end.misses - start.misses) / (end.seconds - start.seconds)


def server_options(traffic: Traffic) -> list[str]:
    if traffic.server == "memcached":
        limit = ["--memory-limit", str(traffic.memory_mib)] if traffic.memory_mib else []
        return ["--threads", str(MEMCACHED_THREADS), *limit]
    if traffic.memory_mib:
        return ["--maxmemory", f"{traffic.memory_mib}mb", "--maxmemory-policy", "allkeys-lru"]
    return ["--save", DEFAULT_SAVE_POINTS] if traffic.saves else []


def start(build: Build, stack: ExitStack, traffic: Traffic, arms: Sequence[Arm]) -> list[Runner]:
    runners = []
    records = (build.random_records if traffic.random_values
               else build.noisy_records if traffic.noisy_values else None)
    for arm in arms:
        server = stack.enter_context(arm.start(build, traffic.server, server_options(traffic),
                                               traffic.value_bytes, records, traffic.program))
        scales = stack.enter_context(family.Scales(server)) if traffic.saves else None
        runners.append(Runner(arm, server, traffic, scales))
        runners[-1].set_traffic(0)
        if traffic.trace:
            server.client.ask("trace", traffic.trace)
        if traffic.memory_mib or traffic.expiring:
            server.client.ask("vanish", traffic.expiring * traffic.rate * traffic.inserts)
        server.keys = traffic.keys
    return runners


def sweep(runners: Sequence[Runner], verb: str) -> list[Json]:
    """Loads or verifies every key, in all the servers at once."""
    for runner in runners:
        runner.server.client.send(verb, 0, runner.server.keys)
    return [runner.server.client.receive() for runner in runners]


def load(runners: Sequence[Runner]) -> None:
    sweep(runners, "load")
    for runner in runners:
        (runner.server.directory / LOADED_FILE).touch()
        runner.sample({})
        runner.samples[-1].counters = early_counters(runner.server)


def early_counters(server: Server) -> Json:
    """A server with very little data may have no thread of libtier's to ask yet."""
    try:
        return counters(server)
    except Failure:
        if server.has_ended() or server.memory_bytes() > SMALL_SERVER_BYTES:
            raise
        return {}


def run(runners: Sequence[Runner], steps: int, step_s: float, show: Callable[[], None]) -> None:
    """Adds a sample to each runner for each step, and calls `show` after it.

    The next step starts before the counters are read, so that the load has no gap.
    """
    def begin() -> float:
        for number, runner in enumerate(runners):
            if runner.traffic.day_s:
                runner.set_traffic(runner.samples[-1].seconds - runner.samples[0].seconds)
            runner.server.client.send("pace", round(step_s * 1000), number / len(runners))
        return time.monotonic() + step_s

    end_s = begin()
    for step in range(1, steps + 1):
        time.sleep(max(0, end_s - time.monotonic()))
        for runner in runners:
            try:
                work = runner.server.client.receive()
            except Failure as failure:
                raise Failure(f"{runner.server.name}, {runner.arm.name}: {failure}") from None
            runner.server.keys = work["keys"]
            runner.sample(work)
        if step < steps:
            end_s = begin()
        for runner in runners:
            runner.samples[-1].counters = early_counters(runner.server)
        show()


def start_measuring(runners: Sequence[Runner]) -> int:
    """Forgets the latencies so far. Returns the number of the sample at which this is."""
    for runner in runners:
        runner.server.client.send("latency")
    for runner in runners:
        runner.server.client.receive()
    return len(runners[0].samples) - 1


def last_step(runner: Runner, plain: Runner) -> Json:
    sample = runner.samples[-1]
    return {"seconds": round(sample.seconds - runner.samples[0].seconds),
            "rss_bytes": sample.rss_bytes,
            "rss_ratio": sample.rss_bytes / plain.samples[-1].rss_bytes,
            "extra_cpu_share": runner.cpu_share(-2) - plain.cpu_share(-2),
            "misses_per_s": runner.misses_per_s(-2), "p99_ns": sample.work["p99_ns"],
            "faults_per_s": (sample.counters.get("faults", 0)
                             - runner.samples[-2].counters.get("faults", 0))
            / (sample.seconds - runner.samples[-2].seconds)}


def summarize(runner: Runner, plain: Runner, first: int) -> Json:
    """The figures from the sample `first` to the end. Takes the client's latencies."""
    def peak_bytes(of: Runner, since: int = first + 1) -> int:
        return max(sample.peak_bytes for sample in of.samples[since:])

    start, end = runner.samples[first], runner.samples[-1]
    seconds = end.seconds - start.seconds
    requests = sum(sample.work["operations"] for sample in runner.samples[first + 1:])
    absent = sum(sample.work["absent"] for sample in runner.samples[first + 1:])
    row = runner.server.client.ask("latency") | {
        "peak_bytes": peak_bytes(runner), "cpu_share": runner.cpu_share(first),
        "client_cpu_share": (end.client_cpu_ns - start.client_cpu_ns) / 1e9 / seconds,
        "per_second": requests / seconds, "absent_share": absent / max(requests, 1)}
    if runner is plain:
        return row

    extra, misses = runner.cpu_share(first) - plain.cpu_share(first), runner.misses_per_s(first)
    row |= {"rss_ratio": peak_bytes(runner) / peak_bytes(plain), "extra_cpu_share": extra,
            "misses_per_s": misses, "counters_before": start.counters, "counters": end.counters}
    row["saved_bytes"] = peak_bytes(plain) - peak_bytes(runner)
    row["with_load_ratio"] = peak_bytes(runner, 0) / peak_bytes(plain, 0)
    if misses >= MIN_MISSES_PER_S:
        row["miss_ns"] = extra * 1e9 / misses
    tiers = [sample.counters["tiers"] for sample in runner.samples[first + 1:] if sample.counters]
    if pages := sum(tier["pages"] for each in tiers for tier in each):
        row["hidden_share"] = 1 - sum(each[0]["pages"] for each in tiers) / pages
    return row
