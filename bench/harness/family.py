"""The memory and CPU time of a server together with the children that it forks."""

import os
import threading
from pathlib import Path
from typing import Self

from .process import Process

# Adding up a process's memory walks its page tables, which would slow a snapshot if done often.
WEIGH_EVERY_S = 0.25

# In /proc/PID/stat, after the name: the process's own times, and those of its reaped children.
TIME_FIELDS = slice(11, 15)
TICK_NS = 10**9 // os.sysconf("SC_CLK_TCK")


def read_proc(pid: int, name: str) -> str:
    """Nothing, after the process's end."""
    try:
        return Path(f"/proc/{pid}/{name}").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""


def children(pid: int) -> list[int]:
    return list(map(int, read_proc(pid, f"task/{pid}/children").split()))


def proportional_bytes(pid: int) -> int:
    """PSS, in which a page that parent and child share counts half for each."""
    return sum(int(line.split()[1]) * 1024 for line in read_proc(pid, "smaps_rollup").splitlines()
               if line.startswith("Pss:"))


def children_cpu_ns(process: Process) -> int:
    def ticks(pid: int) -> list[int]:
        return list(map(int, read_proc(pid, "stat").rpartition(")")[2].split()[TIME_FIELDS]))

    pid = process.child.pid
    return TICK_NS * (sum(ticks(pid)[2:]) + sum(sum(ticks(child)) for child in children(pid)))


class Scales:
    """Notes the most that a process and its children have held together while it had any."""

    def __init__(self, process: Process) -> None:
        self._pid = process.child.pid
        self._peak_bytes = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._done.wait(WEIGH_EVERY_S):
            if others := children(self._pid):
                weight = sum(map(proportional_bytes, [self._pid, *others]))
                self._peak_bytes = max(self._peak_bytes, weight)

    def take_peak_bytes(self) -> int:
        peak_bytes, self._peak_bytes = self._peak_bytes, 0
        return peak_bytes
