"""What a section of the benchmark is given: the choices of the command line, and its output."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field

from .arms import Arm
from .process import PLAIN_MPROTECT, Build, Failure, Json, Process, Settings
from .progress import Progress
from .results import Results
from .servers import PROGRAMS

# However short a run is, an idle spell must outlast the time after which pages count as cold.
MIN_IDLE_S = 15

# A heap is at rest once it shrinks by less than this share in this time.
QUIET_SHARE, QUIET_S = 0.002, 3
QUIET_TIMEOUT_S = 90


@dataclass
class Context:
    build: Build
    results: Results
    engines: list[str]
    servers: list[str]
    workloads: list[str]
    quick: bool
    size: float
    time: float
    overrides: Settings
    commit: str
    cases: list[str] = field(default_factory=list)
    seconds: int | None = None
    together: int = 1
    extra_arms: list[Arm] = field(default_factory=list)
    plain_mprotect: bool = False
    policies: list[str] | None = None
    slow_node: int | None = None
    progress: Progress = field(default_factory=Progress)

    def sized(self, full: int) -> int:
        return max(1, round(full * self.size))

    def timed(self, full: int) -> int:
        return max(1, round(full * self.time))

    def duration_s(self, full_s: int) -> int:
        """Of a case."""
        return self.seconds or self.timed(full_s)

    def chosen(self, known: Collection[str], usual: Collection[str] | None = None) -> list[str]:
        """A section's cases that the command line asks for, each with what follows its colon."""
        if self.cases:
            return [case for case in self.cases if case.partition(":")[0] in known]
        return list(known if usual is None else usual)

    def has_program(self, program: str) -> bool:
        if missing := program in PROGRAMS and not PROGRAMS[program].exists():
            self.progress.say(f"  skipped: {PROGRAMS[program]} is not installed")
        return not missing

    def tiered_arms(self, **more: str) -> list[Arm]:
        names = self.engines + [PLAIN_MPROTECT] * self.plain_mprotect
        return [Arm(name, self.settings(name, **more)) for name in names]

    def idle(self, full_s: int) -> int:
        seconds = max(MIN_IDLE_S, self.timed(full_s))
        self.progress.wait(seconds, f"idle for {seconds} s")
        return seconds

    def wait_until_quiet(self, arms: Collection[Process]) -> None:
        """Arms that idle together share the cores, and take longer than each would alone."""
        for _ in self.progress.steps(QUIET_TIMEOUT_S // QUIET_S, "wait for compression to end"):
            before = [arm.memory_bytes() for arm in arms]
            time.sleep(QUIET_S)
            if all(arm.memory_bytes() > (1 - QUIET_SHARE) * rss for arm, rss in zip(arms, before)):
                return

    def settings(self, engine: str, **more: str) -> Settings:
        return {**self.overrides, "engine": engine, **more}

    def record(self, section: str, labels: Json, values: Json) -> None:
        run = {"commit": self.commit, "size": self.size, "time": self.time,
               "seconds": self.seconds, "overrides": self.overrides}
        self.results.put(section, labels, values | {"run": run})
        ratios = ", ".join(f"{name.removesuffix('_ratio')} {value:.3f}"
                           for name, value in values.items() if name.endswith("_ratio"))
        self.progress.say(f"  {' '.join(map(str, labels.values()))}: {ratios or 'done'}")


def counters(process: Process) -> Json:
    """Of a running process. A figure from a libtier that has given up would pass for a fast one."""
    if process.settings is None:
        return {}
    stat = process.stat()
    engine = process.settings.get("engine", stat["engine"])
    if stat["state"] != "on" or stat["engine"] != engine:
        raise Failure(f"{process.name} should be tiered by {engine}, but the "
                      f"engine is {stat['engine']} and tiering is {stat['state']}; see tier doctor")
    return stat
