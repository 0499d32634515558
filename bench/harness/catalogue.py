"""The sections that the command line can name, and their cases."""

from collections.abc import Callable, Collection

from . import papers
from .context import Context
from .sections import (allocation, applications, busy, faults, idle, placement, reclaim, rushes,
                       saturated, scale, snapshot, sparse, workloads, zram)
from .traffic import BUSY, GRID, TURNOVER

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
    "reclaim": reclaim.run,
    "faults": faults.run_faults,
    "disk": faults.run_disk,
    "codecs": faults.run_codecs,
    "allocation": allocation.run_allocation,
    "startup": allocation.run_startup,
    "workloads": workloads.run_workloads,
    "gaussian": workloads.run_gaussian,
    "papers": papers.run,
    "nomad": papers.nomad.run_micro_benchmark,
    "applications": applications.run,
    "scale": scale.run_scale,
    "background": scale.run_background,
}

# The sections that take --cases.
CASES: dict[str, Collection[str]] = {
    "busy": BUSY, "turnover": TURNOVER, "grid": GRID, "saturated": saturated.CASES,
    "placement": placement.CASES, "snapshot": snapshot.CASES, "papers": papers.PAPERS}
