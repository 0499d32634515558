"""The sections of the benchmark. Each records rows of results under its own name."""

from collections.abc import Callable

from ..context import Context
from . import allocation, applications, faults, idle, nomad, scale, workloads, zram

SECTIONS: dict[str, Callable[[Context], None]] = {
    "idle": idle.run,
    "zram": zram.run,
    "faults": faults.run_faults,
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
