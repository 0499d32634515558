"""The sections of the benchmark. Each records rows of results under its own name."""

from collections.abc import Callable, Collection

from ..context import Context
from ..traffic import BUSY, GRID, TURNOVER
from . import (allocation, applications, busy, faults, idle, nomad, placement, rushes, saturated,
               scale, snapshot, sparse, workloads, zram)

SECTIONS: dict[str, Callable[[Context], None]] = {
    "busy": busy.run_busy,
    "turnover": busy.run_turnover,
    "grid": busy.run_grid,
    "saturated": saturated.run,
    "sweeps": rushes.run_sweeps,
    "onset": rushes.run_onset,
    "threads": rushes.run_threads,
    "placement": placement.run,
    "idle": idle.run,
    "peak": idle.run_peak,
    "snapshot": snapshot.run,
    "replica": snapshot.run_replica,
    "sparse": sparse.run,
    "zram": zram.run,
    "faults": faults.run_faults,
    "disk": faults.run_disk,
    "codecs": faults.run_codecs,
    "allocation": allocation.run_allocation,
    "startup": allocation.run_startup,
    "workloads": workloads.run_workloads,
    "gaussian": workloads.run_gaussian,
    "nomad": nomad.run,
    "applications": applications.run,
    "scale": scale.run_scale,
    "background": scale.run_background,
}

# The sections that take --cases.
CASES: dict[str, Collection[str]] = {
    "busy": BUSY, "turnover": TURNOVER, "grid": GRID, "saturated": saturated.CASES,
    "placement": placement.CASES, "snapshot": snapshot.CASES}
