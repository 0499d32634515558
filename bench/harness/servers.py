"""Redis, Valkey and Memcached on a private Unix socket, with a client that verifies every read.

    with Server(Build(directory), "redis", {"engine": "uffd"}) as server:
        server.load(100_000)
        print(server.memory_bytes(), server.stat())
        server.verify()
"""

import getpass
import os
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from .process import TIMEOUT_S, Build, Failure, Json, Process, Settings

SOCKET = "socket"
START_TIMEOUT_S = 30
PROGRESS_KEYS = 10_000

# With the header that Redis adds this fills a 4 KiB allocation. A full 4096 bytes would take
# 5 KiB, and the slack would compress to nothing.
LARGE_VALUE_BYTES = 4080

# One Memcached worker, like Redis's one thread: the server, not the client, must set the pace.
COMMANDS = {
    "redis": ["redis-server", "--port", "0", "--unixsocket", SOCKET, "--save", "",
              "--logfile", "log"],
    "memcached": ["memcached", "--unix-socket", SOCKET, "--memory-limit", "16384",
                  "--threads", "1"],
}

# The makers' own builds, with jemalloc linked in. scripts/setup.sh puts them there.
SERVERS = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "libtier/servers"
PROGRAMS = {"valkey": SERVERS / "valkey-server/bin/valkey-server",
            "upstream": SERVERS / "redis-server/bin/redis-server"}


class Server(Process):
    def __init__(self, build: Build, kind: str, settings: Settings | None = None,
                 value_bytes: int = 0, options: Sequence[str] = (), *,
                 records: Path | None = None, variables: Mapping[str, str] | None = None,
                 logged: bool = False, program: str = "") -> None:
        """Values are whole records, or `value_bytes` of their text. No `program` means Debian's."""
        records = records or build.records
        user = ["--user", getpass.getuser()] if kind == "memcached" else []
        command = [PROGRAMS.get(program, COMMANDS[kind][0]), *COMMANDS[kind][1:], *user, *options]
        super().__init__(build, command, settings, variables=variables, logged=logged)
        self.socket = self.directory / SOCKET
        self.keys = 0
        try:
            self._wait_until_listening()
            self.client = Process(build, [build.program("load"), kind, self.socket, records,
                                          value_bytes])
        except BaseException:
            super().__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        self.client.__exit__()
        super().__exit__()

    def _wait_until_listening(self) -> None:
        while not self.has_ended() and self.running_s() < START_TIMEOUT_S:
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(self.socket)) == 0:
                    return
            time.sleep(0.01)
        raise Failure(f"{self.name} did not start")

    def _sweep(self, verb: str, first: int, end: int,
               progress: Callable[[int], None] | None) -> None:
        for key in range(first, end, PROGRESS_KEYS):
            reached = min(key + PROGRESS_KEYS, end)
            self.keys = self.client.ask(verb, key, reached)["keys"]
            if progress:
                progress(reached)

    def load(self, keys: int, progress: Callable[[int], None] | None = None) -> None:
        """Adds keys until there are that many."""
        self._sweep("load", self.keys, keys, progress)

    def verify(self, progress: Callable[[int], None] | None = None) -> None:
        """Reads every value back. Raises Failure unless each is exact."""
        self._sweep("verify", 0, self.keys, progress)

    def command(self, text: str, last_line: bytes = b"\r\n") -> str:
        """Sends an administrator's command to the running server, and returns the answer."""
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(TIMEOUT_S)
            control.connect(str(self.socket))
            control.sendall(f"{text}\r\n".encode())
            answer = b""
            while not answer.endswith(last_line):
                if not (more := control.recv(1 << 16)):
                    raise Failure(f"{self.name} closed the connection after {text!r}")
                answer += more
            return answer.decode()

    def crawl(self) -> None:
        """Starts a sweep of Memcached's crawler over all items, unless one is under way."""
        self._tell_crawler("crawl all")

    def is_crawling(self) -> bool:
        return "lru_crawler_running 1" in self.command("stats", b"END\r\n")

    def _tell_crawler(self, verb: str) -> None:
        if not (answer := self.command(f"lru_crawler {verb}")).startswith(("OK", "BUSY")):
            raise Failure(f"{self.name}: lru_crawler {verb}: {answer!r}")

    def switch_crawler(self, on: bool) -> None:
        """Memcached's. It sweeps all items when switched on, and ends that before it stops."""
        with self.turn():
            self._tell_crawler("enable" if on else "disable")
            if on:
                self.crawl()

    def run(self, workload: str, milliseconds: int) -> Json:
        """Runs one of the workloads of bench/programs/load.c."""
        result = self.client.ask("run", workload, milliseconds)
        self.keys = result["keys"]
        return result
