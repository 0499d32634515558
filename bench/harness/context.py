"""What a section of the benchmark is given: the choices of the command line, and its output."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field

from .process import Build, Failure, Json, Process, Settings
from .progress import Progress
from .results import Results

ENGINES = ["uffd", "mprotect"]

# The names of the arms without libtier. The twin against the other gives the noise floor.
PLAIN = "untiered"
TWIN = "untiered-twin"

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
    progress: Progress = field(default_factory=Progress)

    def sized(self, full: int) -> int:
        return max(1, round(full * self.size))

    def timed(self, full: int) -> int:
        return max(1, round(full * self.time))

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
               "overrides": self.overrides}
        self.results.put(section, labels, values | {"run": run})
        ratios = ", ".join(f"{name.removesuffix('_ratio')} {value:.3f}"
                           for name, value in values.items() if name.endswith("_ratio"))
        self.progress.say(f"  {' '.join(map(str, labels.values()))}: {ratios or 'done'}")


def counters(process: Process) -> Json:
    """Of a running process. A figure from a libtier that has given up would pass for a fast one."""
    if process.settings is None:
        return {}
    stat = process.stat()
    if stat["state"] != "on" or stat["engine"] != process.settings["engine"]:
        raise Failure(f"{process.name} should be tiered by {process.settings['engine']}, but the "
                      f"engine is {stat['engine']} and tiering is {stat['state']}; see tier doctor")
    return stat
