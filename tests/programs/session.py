"""One run of one program: its user, its directory, its processes, and libtier or not."""

import contextlib
import os
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

NOBODY = 65534
PATIENCE_S = 30
MUST_SHRINK_TO = 0.8
PATH = "/usr/sbin:/usr/bin:/sbin:/bin:/usr/lib/postgresql/15/bin"

# So many of these lines make a heap of some tens of MiB in any language.
LINE = "the quick brown fox jumps over the lazy dog " * 16
LINES = 50_000


class Skip(Exception):
    pass


@dataclass
class Program:
    name: str
    work: object  # takes a Session, and returns what must be the same in each run
    quick: bool = False
    warning: str = ""  # what libtier must say about it


CATALOGUE = []


def program(function=None, **options):
    def register(work):
        CATALOGUE.append(Program(work.__name__.rstrip("_"), work, **options))
        return work
    return register(function) if function else register


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)
    return result


def anonymous_bytes(pid):
    """Of the process and its descendants."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = " ".join(path.read_text() for path in lists)
        return (int(status.split("RssAnon:")[1].split()[0]) * 1024
                + sum(map(anonymous_bytes, children.split())))
    except (OSError, IndexError):
        return 0


class Session(contextlib.ExitStack):
    def __init__(self, user, library, settings, untiered_bytes):
        super().__init__()
        self.user, self.untiered_bytes, self.heap_bytes = user, untiered_bytes, None
        self.variables = [f"LD_PRELOAD={library}"] if library else []
        self.variables += [f"TIER_{name}={value}" for name, value in settings.items()]
        # A helper that a daemon runs after it has dropped root takes whichever engine it can.
        if os.environ["TEST_MECHANISM"] != "uffd":
            self.variables.append("TIER_ENGINE=mprotect")
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="libtier-")))
        self.directory.chmod(0o777)
        self.log = self.enter_context(tempfile.TemporaryFile("a+", errors="replace"))
        self.errors = ""
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def __exit__(self, kind, error, trace):
        self.log.seek(0)
        self.errors = self.log.read()[-2000:]
        if error and not isinstance(error, Skip):
            error.add_note(f"with {self.variables}: {self.errors}")
        return super().__exit__(kind, error, trace)

    def need_root(self):
        if self.user != 0:
            raise Skip("it needs root")

    def write(self, name, text):
        (self.directory / name).write_text(text)
        os.chown(self.directory / name, self.user, -1)
        return str(self.directory / name)

    def start(self, *command, preload=True, user=None):
        if not shutil.which(command[0], path=PATH):
            raise Skip(f"{command[0]} is not installed")
        user = self.user if user is None else user
        launcher = []
        if user != os.getuid():
            launcher = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]
            if os.environ["TEST_MECHANISM"] == "uffd":
                launcher += ["--inh-caps=+sys_ptrace", "--ambient-caps=+sys_ptrace"]
        process = subprocess.Popen(
            [*launcher, "env", *(self.variables if preload else []), *map(str, command)],
            env={"PATH": PATH, "LC_ALL": "C", "HOME": str(self.directory)}, cwd=self.directory,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self.log, start_new_session=True)
        self.callback(self.end, process)
        return process

    @staticmethod
    def end(process):
        with process, contextlib.suppress(ProcessLookupError):
            if process.poll() is None:
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(2)
            os.killpg(process.pid, signal.SIGKILL)

    def finish(self, process, data=b""):
        output = process.communicate(data, PATIENCE_S)[0]
        assert process.returncode == 0, f"exit status {process.returncode}"
        return output

    def run(self, *command, data=b"", **options):
        return self.finish(self.start(*command, **options), data)

    def let_heap_shrink(self, process):
        """Notes the size of a full heap. Under libtier, first waits until it has shrunk."""
        def has_shrunk():
            assert process.poll() is None, f"exit status {process.returncode}"
            self.heap_bytes = anonymous_bytes(process.pid)
            return not self.untiered_bytes or self.heap_bytes < MUST_SHRINK_TO * self.untiered_bytes
        wait_until(has_shrunk, "the heap shrinks")

    def script(self, *command, shrinks):
        """The script fills its heap, prints a line, reads one, and prints what its heap holds."""
        process = self.start(*command)
        assert select.select([process.stdout], [], [], PATIENCE_S)[0], "the script hangs"
        assert process.stdout.readline().strip() == b"full"
        if shrinks:
            self.let_heap_shrink(process)
        return self.finish(process, b"\n")

    def connect(self):
        return self.enter_context(socket.create_connection(("127.0.0.1", self.port), PATIENCE_S))

    def serve(self, *command, **options):
        def listens():
            assert server.poll() is None, f"exit status {server.returncode}"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0
        server = self.start(*command, **options)
        wait_until(listens, "the server listens")
        return server

    def ask(self, request, until=None):
        """Sends on a new connection, and reads until it closes or the answer ends in `until`."""
        connection, answer = self.connect(), bytearray()
        connection.sendall(request)
        while not (until and answer.endswith(until)) and (part := connection.recv(1 << 16)):
            answer += part
        connection.close()
        return bytes(answer)
