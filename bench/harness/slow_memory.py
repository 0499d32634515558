"""The slow tier of a comparison: a real NUMA node, or the emulation in bench/slow_memory."""

import os
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from .context import Context
from .process import PAGE_BYTES, SOURCE, Build, Failure

# What one thread gets from local memory, in GB/s. The real accesses take that time already.
LOCAL_RATE = 20

# As struct device in bench/slow_memory/device.h.
TERMS, COUNTS = struct.Struct("5Q"), struct.Struct("2Q")


@dataclass(frozen=True)
class Device:
    name: str
    latency_ns: int  # beyond that of local memory
    read_rate: float  # in GB/s
    write_rate: float


CXL = Device("emulated CXL", 200, LOCAL_RATE / 2, LOCAL_RATE / 2)
# The paper on AMP gives 346 ns for a load from Optane, where local memory takes about 100.
OPTANE = Device("emulated persistent memory", 250, 6.6, 2.3)
AS_FAST = Device("two equally fast tiers", 0, 1e6, 1e6)


def describe(context: Context, device: Device) -> str:
    return device.name if context.slow_node is None else f"node {context.slow_node}"


class SlowMemory:
    """For one process. The tiers numbered in `slow_tiers` lie on the node, or else the device."""

    def __init__(self, build: Build, node: int | None, stack: ExitStack, device: Device,
                 slow_tiers: Sequence[int] = (1,)) -> None:
        self._build, self._node = build, node
        self._slow_tiers = slow_tiers
        self._file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="libtier-"))
        self._file.truncate(TERMS.size + COUNTS.size)
        self.become(device)

    def become(self, device: Device) -> None:
        page_ns = [round(PAGE_BYTES / rate)
                   for rate in (device.read_rate, device.write_rate, LOCAL_RATE)]
        mask = sum(1 << tier for tier in self._slow_tiers)
        os.pwrite(self._file.fileno(), TERMS.pack(device.latency_ns, *page_ns, mask), 0)

    def tiers(self, names: Sequence[str] = ("ram", "ram")) -> str:
        """The `tiers` setting. A name may end in a size."""
        def placed(number: int, name: str) -> str:
            kind, colon, size = name.partition(":")
            node = self._node if number in self._slow_tiers else 0
            return name if self._node is None else f"{kind}@{node}{colon}{size}"
        return ",".join(placed(number, name) for number, name in enumerate(names))

    def variables(self, through_libc: bool = False) -> dict[str, str]:
        """With `through_libc`, what the program hands to libc stands for its accesses."""
        if self._node is not None:
            return {}
        directory = self._build.root / "bench/slow_memory"
        libraries = [directory / "calls.so"] * through_libc + [directory / "libtier.so"]
        return {"LD_PRELOAD": " ".join(map(str, libraries)), "BENCH_SLOW_MEMORY": self._file.name}

    def counts(self) -> dict[str, int]:
        """Of the cache misses that the emulation followed."""
        data = os.pread(self._file.fileno(), COUNTS.size, TERMS.size)
        return dict(zip(["misses", "slow_misses"], COUNTS.unpack(data)))


def instrument(build: Build, name: str, traced: Sequence[Path], plain: Sequence[Path],
               libraries: Sequence[str] = ()) -> Path:
    """Compiles a program in which each load and store of the `traced` sources is seen."""
    program = build.root / "bench/slow_memory" / name
    flags = ["-O2", "-flto", "-w", "-D_GNU_SOURCE", "-c", f"-I{SOURCE}/bench",
             f"-I{SOURCE}/libtier"]
    tracing = ["-fsanitize-coverage=func,trace-loads,trace-stores"]
    with tempfile.TemporaryDirectory(prefix="libtier-") as scratch:
        def run(*command: object) -> None:
            done = subprocess.run(list(map(str, command)), cwd=scratch, text=True,
                                  capture_output=True)
            if done.returncode:
                raise Failure(f"cannot compile {name} with callbacks: {done.stderr.strip()}")

        run("clang", *flags, *tracing, *traced)
        run("clang", *flags, *plain, SOURCE / "bench/slow_memory/callbacks.c")
        run("clang++", "-O2", "-flto", "-o", program, *Path(scratch).glob("*.o"), *libraries)
    return program
