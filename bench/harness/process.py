"""Programs under measurement: started with or without libtier, stopped between turns, observed."""

import ctypes
import json
import mmap
import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from . import records

SOURCE = Path(__file__).resolve().parents[2]

MIB = 1 << 20
PAGE_BYTES = mmap.PAGESIZE
TIMEOUT_S = 300
PR_SET_PDEATHSIG = 1

# The mprotect engine in a process that can get no userfaultfd, as in most containers.
PLAIN_MPROTECT = "plain-mprotect"

# The same without guard regions, as before Linux 6.13.
UNGUARDED = "unguarded"

Json = dict[str, Any]

# libtier's settings by name. Where a program may run without libtier, None stands for that.
Settings = Mapping[str, str]


class Failure(Exception):
    """A measurement could not be made, or a program gave a wrong answer."""


@dataclass(frozen=True)
class Build:
    """Where things lie in a meson build directory."""

    root: Path
    filtered: bool = False  # every program runs under a seccomp filter, as some of them must

    @property
    def library(self) -> Path:
        return self.root / "libtier/libtier.so"

    @property
    def tier(self) -> Path:
        return self.root / "libtier/cli/tier"

    @property
    def records(self) -> Path:
        path = self.root / "bench/records.jsonl"
        if not path.exists():
            records.write(path)
        return path

    @property
    def noisy_records(self) -> Path:
        path = self.root / "bench/records.noisy"
        if not path.exists():
            records.write_noisy(path, self.records)
        return path

    @property
    def random_records(self) -> Path:
        path = self.root / "bench/records.random"
        if not path.exists():
            records.write_random(path)
        return path

    def program(self, name: str) -> Path:
        return self.root / "bench/programs" / name


def environment(settings: Settings | None, preload: Sequence[Path | str]) -> dict[str, str]:
    """The caller's own TIER_* variables are left out, so that "default" means default."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("TIER_")}
    return (kept | {f"TIER_{name.upper()}": value for name, value in (settings or {}).items()}
            | {"LD_PRELOAD": " ".join(map(str, preload))})


def die_with_parent() -> None:
    """A stopped child would otherwise outlive a harness that was killed, and keep its memory."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


class Process:
    """A child with a scratch directory of its own as its working directory.

    With `settings` it runs under libtier: preloaded, unless it is `linked` with it already.
    Their engine may also be PLAIN_MPROTECT or UNGUARDED.
    `variables` are added to its environment, and an LD_PRELOAD among them takes libtier's place.
    With `logged`, its standard error goes to the file `log`.
    """

    def __init__(self, build: Build, command: Sequence[object],
                 settings: Settings | None = None, *, linked: bool = False,
                 variables: Mapping[str, str] | None = None, logged: bool = False) -> None:
        engine = (settings or {}).get("engine")
        deny_userfaultfd = engine in (PLAIN_MPROTECT, UNGUARDED)
        if settings and deny_userfaultfd:
            settings = {**settings, "engine": "mprotect"}
        self.build = build
        self.name = Path(str(command[0])).name
        self.settings = settings
        self._scratch = tempfile.TemporaryDirectory(prefix="libtier-")
        self.directory = Path(self._scratch.name)
        self._paused_ns = 0
        self._stopped_at_ns: int | None = None
        self._paused_file = (self.directory / "paused").open("wb", buffering=0)
        self._publish_pause()

        added = dict(variables or {})
        preload: list[Path | str] = [build.library] if settings is not None and not linked else []
        if "LD_PRELOAD" in added:
            preload = [added.pop("LD_PRELOAD")]
        added["BENCH_PAUSED"] = str(self._paused_file.name)
        launcher = [build.program("no-userfaultfd")] if deny_userfaultfd or build.filtered else []
        if not deny_userfaultfd:
            added["BENCH_USERFAULTFD"] = "1"
        if engine == UNGUARDED:
            added["BENCH_UNGUARDED"] = "1"
        self.log = self.directory / "stderr"
        self._started_at_ns = time.monotonic_ns()
        with self.log.open("w") as log:
            self.child = subprocess.Popen(
                list(map(str, [*launcher, *command])), cwd=self.directory, text=True,
                env=environment(settings, [*preload, build.program("clock.so")]) | added,
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log if logged else None,
                preexec_fn=die_with_parent)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.child:
            self.child.kill()
        self._paused_file.close()
        self._scratch.cleanup()

    def send(self, *words: object) -> None:
        """Gives a command to one of bench/programs. Receive its answer before the next."""
        assert self.child.stdin
        try:
            os.write(self.child.stdin.fileno(), " ".join(map(str, words)).encode() + b"\n")
        except BrokenPipeError:
            raise Failure(f"{self.name} ended with status {self.child.wait()}") from None

    def receive(self) -> Json:
        assert self.child.stdout
        if not select.select([self.child.stdout], [], [], TIMEOUT_S)[0]:
            raise Failure(f"{self.name} gave no answer in {TIMEOUT_S} s")
        line = self.child.stdout.readline()
        if not line:
            raise Failure(f"{self.name} ended with status {self.child.wait()}")
        return dict(json.loads(line))

    def ask(self, *words: object) -> Json:
        self.send(*words)
        return self.receive()

    def _publish_pause(self) -> None:
        os.pwrite(self._paused_file.fileno(), self._paused_ns.to_bytes(8, "little"), 0)

    def stop(self) -> None:
        """Freezes every thread, libtier's included, and the program's monotonic clock."""
        if self._stopped_at_ns is None:
            self.child.send_signal(signal.SIGSTOP)
            if self.child.returncode is None:
                os.waitid(os.P_PID, self.child.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            self._stopped_at_ns = time.monotonic_ns()

    def _state(self) -> str:
        if self.has_ended():
            return "Z"
        return Path(f"/proc/{self.child.pid}/stat").read_text().rpartition(")")[2].split()[0]

    def resume(self) -> None:
        if self._stopped_at_ns is not None:
            if self._state() not in "TZ":
                raise Failure(f"{self.name} ran out of turn: something else sent it SIGCONT")
            self._paused_ns += time.monotonic_ns() - self._stopped_at_ns
            self._stopped_at_ns = None
            self._publish_pause()
            self.child.send_signal(signal.SIGCONT)

    @contextmanager
    def turn(self) -> Iterator[Self]:
        """Lets the program run for the length of the block, and leaves it stopped."""
        self.resume()
        yield self
        self.stop()

    def has_ended(self) -> bool:
        return self.child.poll() is not None

    def running_s(self) -> float:
        """The time since the start, without the time spent stopped."""
        now_ns = self._stopped_at_ns or time.monotonic_ns()
        return (now_ns - self._started_at_ns - self._paused_ns) / 1e9

    def cpu_ns(self) -> int:
        """Of all its threads, those that have ended included."""
        clock = ctypes.c_int()
        if ctypes.CDLL(None).clock_getcpuclockid(self.child.pid, ctypes.byref(clock)):
            raise Failure(f"{self.name} ended with status {self.child.wait()}")
        return time.clock_gettime_ns(clock.value)

    def own_cpu_ns(self) -> int:
        """Of its living threads, without libtier's."""
        return sum(int((task / "schedstat").read_text().split()[0])
                   for task in Path(f"/proc/{self.child.pid}/task").iterdir()
                   if not (task / "comm").read_text().startswith("tier-"))

    def memory_bytes(self, field: str = "VmRSS") -> int:
        """By the kernel's account. VmHWM is the peak."""
        for line in Path(f"/proc/{self.child.pid}/status").read_text().splitlines():
            if line.startswith(field + ":"):
                return int(line.split()[1]) * 1024
        raise Failure(f"{self.name} ended with status {self.child.wait()}")

    def huge_bytes(self) -> int:
        rollup = Path(f"/proc/{self.child.pid}/smaps_rollup").read_text()
        return int(rollup.partition("AnonHugePages:")[2].split()[0]) * 1024

    def reset_peak(self) -> None:
        """This leaves the accessed bits, which libtier reads, alone."""
        Path(f"/proc/{self.child.pid}/clear_refs").write_text("5")

    def tier(self, verb: str, *arguments: str) -> str:
        """Runs the tier command on the program, which must not be stopped."""
        done = subprocess.run([self.build.tier, verb, str(self.child.pid), *arguments],
                              text=True, capture_output=True)
        if done.returncode:
            raise Failure(f"{self.name}: {done.stderr.strip()}")
        return done.stdout

    def stat(self) -> Json:
        return dict(json.loads(self.tier("stat", "--json")))
