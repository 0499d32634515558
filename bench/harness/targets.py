"""The project's targets, each beside what was measured."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .arms import ENGINES
from .process import PLAIN_MPROTECT, Json
from .results import Results
from .sections import rushes, saturated
from .sections.allocation import THREADED
from .sections.workloads import SINGLE_SUFFIX, TARGET_SLOWDOWN
from .slow_memory import CXL

# Peak RSS, relative to the untiered server's, by section and case: under `uffd`, and otherwise.
RSS_BOUNDS = {("busy", "redis-1.2"): (0.46, 0.40), ("busy", "redis-0.99"): (0.78, 0.68),
              ("busy", "redis-large"): (0.60, 0.55), ("busy", "memcached-1.2"): (0.62, 0.55),
              ("busy", "redis-saves"): (0.75, 0.75), ("busy", "valkey-saves"): (1, 1),
              ("turnover", "redis-lru"): (0.55, 0.55), ("turnover", "redis-ttl"): (0.55, 0.55),
              ("turnover", "memcached-lru"): (0.75, 0.75)}
SIGSEGV_RSS_BOUND = 0.5  # no bound is tighter than this where userfaultfd is denied
IDLE_BOUNDS = {"redis-idle": 0.275, "memcached-idle": 0.275, "redis-idle-file": 0.10,
               "redis-idle-random-file": 0.20}


class Check(NamedTuple):
    what: str
    sign: str  # "≤" or "≥"
    bound: float
    value: float | None  # None if it was not measured

    @property
    def met(self) -> bool:
        return self.value is not None and (
            self.value <= self.bound if self.sign == "≤" else self.value >= self.bound)


def saving_at(curve: list[Json], speed: float) -> float:
    """Between the points measured, on a straight line; beyond them, that of the nearest."""
    points = sorted((row["speed_ratio"], 1 - row["rss_ratio"]) for row in curve)
    for (speed_a, saving_a), (speed_b, saving_b) in zip(points, points[1:]):
        if speed_a <= speed < speed_b:
            return float(saving_a + (saving_b - saving_a) * (speed - speed_a) / (speed_b - speed_a))
    return float(points[0 if speed < points[0][0] else -1][1])


def getter(results: Results, engine: str) -> Callable[..., float | None]:
    def get(section: str, field: str, scale: float = 1, **labels: object) -> float | None:
        rows = results.rows(section, arm=engine, **labels)
        return rows[0][field] * scale if rows and field in rows[0] else None
    return get


def fixed_rate_checks(results: Results, engine: str) -> Iterator[Check]:
    get = getter(results, engine)
    for (section, name), (uffd_bound, bound) in RSS_BOUNDS.items():
        if engine not in ENGINES:
            bound = max(bound, SIGSEGV_RSS_BOUND)
        bound = uffd_bound if engine == "uffd" else bound
        for case in dict.fromkeys(row["case"] for row in results.rows(section)
                                  if row["case"].partition(":")[0] == name):
            yield Check(f"{case}: peak RSS", "≤", bound, get(section, "rss_ratio", case=case))
            yield Check(f"{case}: extra CPU, % of a core", "≤", 7 if "saves" in name else 5,
                        get(section, "extra_cpu_share", 100, case=case))
            if section == "busy":
                yield Check(f"{case}: p99", "≤", 1.5, get(section, "p99_ratio", case=case))
    yield Check("redis-small-uniform: extra CPU, % of a core", "≤", 0.5,
                get("busy", "extra_cpu_share", 100, case="redis-small-uniform"))
    for case, bound in IDLE_BOUNDS.items():
        yield Check(f"{case}: peak RSS", "≤", bound, get("busy", "rss_ratio", case=case))
    with_file, without = (get("busy", "rss_ratio", case=case)
                          for case in ("redis-file", "redis-1.2"))
    yield Check("redis-file: peak RSS / that without the file", "≤", 1,
                with_file / without if with_file and without else None)
    yield Check("redis-file: extra CPU, % of a core", "≤", 5,
                get("busy", "extra_cpu_share", 100, case="redis-file"))


def placement_checks(results: Results, engine: str) -> Iterator[Check]:
    def get(field: str, case: str, policy: str = "auto") -> float | None:
        return getter(results, engine)("placement", field, case=case, policy=policy,
                                       memory=CXL.name)

    for case in "zipf-0.7", "zipf-0.9", "zipf-1.2":
        yield Check(f"{case}: loads from tier 0 / the best possible", "≥", 0.85,
                    get("of_best_ratio", case))
    for case, bound in {"zipf-0.9": 1.3, "uniform": 0.97}.items():
        yield Check(f"{case}, emulated CXL: speed / first touch's", "≥", bound,
                    get("speed_ratio", case))
    for policy in "auto", "nomad":
        yield Check(f"fitting, {policy}: speed / all-fast", "≥", 0.9,
                    get("all_fast_ratio", "fitting", policy))


def saturated_checks(results: Results, engine: str) -> Iterator[Check]:
    get = getter(results, engine)
    for name, case in saturated.CASES.items():
        speed, rss = (get("saturated", field, case=name) for field in ("speed_ratio", "rss_ratio"))
        saves = rss is not None and rss <= 0.95
        bound = 0.85 if case.sweeps else 0.95 if saves else 0.98 if case.moves else 0.99
        yield Check(f"flat out, {case.title}: throughput", "≥", bound, speed)
        if case.cools:
            yield Check(f"flat out, {case.title}: RSS", "≤", 0.45 if case.sweeps else 0.305, rss)


def rush_checks(results: Results, engine: str) -> Iterator[Check]:
    get = getter(results, engine)
    for sweeps in rushes.SWEEPS.values():
        for name in sweeps:
            yield Check(f"{name}: rise of RSS", "≤", 0.02, get("sweeps", "rise_ratio", sweep=name))
    for row in results.rows("onset", arm=engine) or [{}]:
        seconds = row.get("settle_s")
        yield Check("even reads of a compressed heap: seconds over `slowdown`", "≤", 20,
                    math.inf if row and seconds is None else seconds)
    yield Check("misses a second, two threads / one", "≥", 1.7, get("threads", "two_ratio"))


def other_checks(results: Results, engine: str) -> Iterator[Check]:
    get = getter(results, engine)
    yield from saturated_checks(results, engine)
    yield from rush_checks(results, engine)
    for server in "redis", "memcached":
        yield Check(f"{server}, idle: RSS", "≤", 0.275, get("idle", "rss_ratio", server=server))
    yield Check("Redis loading under `fast`: peak RSS", "≤", 0.65, get("peak", "peak_ratio"))
    yield Check("Redis loading under `fast`: time", "≤", 1.5, get("peak", "load_time_ratio"))
    for case, (cpu, peak) in {"save-redis": (4 if engine == "uffd" else 3, 0.4),
                              "save-valkey": (6 if engine == "mprotect" else 8, 0.7)}.items():
        yield Check(f"{case}: CPU", "≤", cpu, get("snapshot", "cpu_ratio", case=case))
        yield Check(f"{case}: parent's and child's memory", "≤", peak,
                    get("snapshot", "peak_ratio", case=case))
        yield Check(f"{case}: pause at fork", "≤", 1.5, get("snapshot", "fork_ratio", case=case))
    replica, primary = get("replica", "rss_ratio"), get("replica", "primary_ratio")
    yield Check("a new replica: RSS above an idle primary's", "≤", 0.05,
                replica - primary if replica and primary else None)
    yield Check("sparse heap: share of cold pages that leave", "≥", 0.95,
                get("sparse", "hidden_ratio"))
    yield Check("sparse heap: idle CPU, % of a core", "≤", 1, get("sparse", "cpu_ratio", 100))

    for server in "redis", "memcached":
        yield Check(f"{server}, newest: RSS", "≤", 0.38,
                    get("workloads", "rss_ratio", server=server, workload="newest"))
        for workload, bound in {"newest": 0.97, "uniform": 0.93, "uniform-after-idle": 0.93,
                                "ycsb-c-after-idle": 0.93, "ycsb-b": 0.93, "ycsb-a": 0.93}.items():
            yield Check(f"{server}, {workload}: throughput", "≥", bound,
                        get("workloads", "speed_ratio", server=server, workload=workload))

        rss = get("gaussian", "rss_ratio", server=server, slowdown=TARGET_SLOWDOWN)
        speed = get("gaussian", "speed_ratio", server=server, slowdown=TARGET_SLOWDOWN)
        single = results.rows("gaussian", server=server, arm=engine + SINGLE_SUFFIX)
        name = f"{server}, Gaussian at {TARGET_SLOWDOWN}"
        yield Check(f"{name}: RSS", "≤", 0.75, rss)
        yield Check(f"{name}: throughput", "≥", 0.85, speed)
        yield Check(f"{name}: RSS / a single lz4 tier's", "≤", 1,
                    rss / (1 - saving_at(single, speed)) if rss and speed and single else None)

    for codec, bound in {"zstd": 0.80, "lz4": 0.55}.items():
        zram = results.rows("zram", codec=codec)
        yield Check(f"cold heap: bytes / zram's with {codec}", "≤", bound,
                    get("idle", "anonymous_bytes", 1 / zram[0]["zram_bytes"], server="redis",
                        keys=zram[0]["keys"]) if zram else None)

    for codec in "lz4", "zstd":
        yield Check(f"{codec} fault: p50 / bare mechanism and decode", "≤", 1.3,
                    get("faults", "fault_ratio", codec=codec))
        yield Check(f"{codec} fault: p50 / a single unpinned handler's", "≤", 0.25,
                    get("faults", "single_handler_ratio", codec=codec))
        yield Check(f"{codec} eviction: rate / the bare codec's", "≥", 0.7,
                    get("faults", "speed_ratio", codec=codec))

    yield Check("file fault: p50 / a direct read and a miss in memory", "≤", 1.3,
                get("disk", "fault_ratio"))
    for test in "malloc and free", THREADED, "first touch":
        yield Check(f"{test}: rate / jemalloc's", "≥", 0.9,
                    get("allocation", "speed_ratio", test=test))
    yield Check("start-up: added ms", "≤", 2, get("startup", "added_ns", 1e-6))
    yield Check("idle heap: metadata, % of managed", "≤", 0.6,
                get("background", "metadata_ratio", 100))
    yield Check("idle heap: CPU, % of a core", "≤", 1, get("background", "cpu_ratio", 100))
    yield Check("tenfold heap: fault p50", "≤", 1.2, get("scale", "fault_ratio"))
    yield Check("tenfold heap: pass time per byte", "≤", 1, get("scale", "pass_per_byte_ratio"))
    yield Check("tenfold heap: metadata per byte", "≤", 1, get("scale", "metadata_per_byte_ratio"))


Checks = Callable[[Results, str], Iterator[Check]]


def all_checks(results: Results, engine: str) -> Iterator[Check]:
    for checks in fixed_rate_checks, placement_checks, other_checks:
        yield from checks(results, engine)


def table(results: Results, checks: Checks = all_checks) -> list[list[str]]:
    """A header, and a row for each target that was measured on some engine."""
    engines = [engine for engine in (*ENGINES, PLAIN_MPROTECT)
               if any(check.value is not None for check in checks(results, engine))]
    rows = [["measure", "target", *engines]]
    for same in zip(*(checks(results, engine) for engine in engines)):
        if measured := [check for check in same if check.value is not None]:
            bounds = dict.fromkeys(f"{check.bound:g}" for check in measured)
            rows.append([same[0].what, f"{same[0].sign} {' or '.join(bounds)}"] + [
                "" if check.value is None
                else f"{check.value:.3f} {'met' if check.met else 'MISSED'}" for check in same])
    return rows
