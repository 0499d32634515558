"""The project's targets, each beside what was measured."""

from collections.abc import Iterator
from typing import NamedTuple

from .arms import ENGINES
from .process import Json
from .results import Results
from .sections.nomad import FULL
from .sections.workloads import SINGLE_SUFFIX, TARGET_SLOWDOWN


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


def checks(results: Results, engine: str) -> Iterator[Check]:
    def get(section: str, field: str, scale: float = 1, **labels: object) -> float | None:
        rows = results.rows(section, arm=engine, **labels)
        return rows[0][field] * scale if rows and field in rows[0] else None

    for server in "redis", "memcached":
        yield Check(f"{server}, idle: RSS", "≤", 0.45, get("idle", "rss_ratio", server=server))
    yield Check("redis, loading under `fast`: peak RSS", "≤", 0.65, get("peak", "peak_ratio"))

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

    yield Check("thrashing reads: with shadows / blocking (emulated)", "≥", 1.5,
                get("nomad", "stable_ratio", case="medium", access="read", mode=FULL))
    for test in "malloc and free", "first touch":
        yield Check(f"{test}: rate / jemalloc's", "≥", 0.9,
                    get("allocation", "speed_ratio", test=test))
    yield Check("start-up: added ms", "≤", 2, get("startup", "added_ns", 1e-6))
    yield Check("idle heap: metadata, % of managed", "≤", 0.5,
                get("background", "metadata_ratio", 100))
    yield Check("idle heap: CPU, % of a core", "≤", 1, get("background", "cpu_ratio", 100))
    yield Check("tenfold heap: fault p50", "≤", 1.2, get("scale", "fault_ratio"))
    yield Check("tenfold heap: pass time per byte", "≤", 1, get("scale", "pass_per_byte_ratio"))
    yield Check("tenfold heap: metadata per byte", "≤", 1, get("scale", "metadata_per_byte_ratio"))


def table(results: Results) -> list[list[str]]:
    """A header, and a row for each target that was measured on some engine."""
    rows = [["measure", "target", *ENGINES]]
    for same in zip(*(checks(results, engine) for engine in ENGINES)):
        if any(check.value is not None for check in same):
            rows.append([same[0].what, f"{same[0].sign} {same[0].bound:g}"] + [
                "" if check.value is None
                else f"{check.value:.3f} {'met' if check.met else 'MISSED'}" for check in same])
    return rows
