"""Real Redis and Memcached servers under preload, doing their work on memory that is evicted."""

import contextlib
import json
import os
import select
import shutil
import signal
import socket
import struct
import subprocess
import tempfile
import unittest
from pathlib import Path

import tiered
from tiered import anonymous_bytes, text, wait_until

KEYS = 12_000
VALUE_BYTES = 3000
LARGE_BYTES = 900_000
DATA_BYTES = KEYS * VALUE_BYTES
BATCH = 200

# Debian's Redis, unless SERVER names one that scripts/setup.sh has installed.
SERVER = "redis-server"
if name := os.environ.get("SERVER"):
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    SERVER = f"{cache}/libtier/servers/{name}/bin/{name}"

SETTINGS = {"fast": "8M", "interval": "100ms"}


def value(key, version):
    """A few are large enough for a server to pass them to the kernel without a copy."""
    return text(key + version * KEYS, LARGE_BYTES if key % 4000 == 0 else VALUE_BYTES)


def batches(keys):
    return (keys[at:at + BATCH] for at in range(0, len(keys), BATCH))


class Server:
    """Listens on a Unix socket in a directory of its own, until the test ends."""

    def __init__(self, test, command, settings, files=()):
        if not shutil.which(command[0]):
            test.skipTest(f"{command[0]} is not installed")
        self.directory = Path(tempfile.mkdtemp(prefix="libtier-"))
        test.addCleanup(shutil.rmtree, self.directory)
        if os.geteuid() == 0:
            shutil.chown(self.directory, "nobody")
        for file in files:
            (shutil.copytree if file.is_dir() else shutil.copy)(file, self.directory / file.name)
        self.path = str(self.directory / "socket")
        self.launcher = subprocess.Popen(
            [word.replace("@SOCKET@", self.path) for word in command], cwd=self.directory,
            env=tiered.environment(**settings), stdin=subprocess.DEVNULL)
        test.addCleanup(self.launcher.wait)
        test.addCleanup(self.launcher.kill)
        self.socket = socket.socket(socket.AF_UNIX)
        test.addCleanup(self.socket.close)
        wait_until(self.connect, "the server listens")
        self.socket.settimeout(tiered.PATIENCE_S)
        self.reader = self.socket.makefile("rb")
        test.addCleanup(self.reader.close)
        self.pid = self.ask_pid()
        self.handle = os.pidfd_open(self.pid)
        test.addCleanup(self.kill)

    def connect(self):
        assert not self.launcher.poll(), f"the server ended with {self.launcher.returncode}"
        return self.socket.connect_ex(self.path) == 0

    def ask_pid(self):
        credentials = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return struct.unpack("3i", credentials)[0]

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self.handle, signal.SIGKILL)
        os.close(self.handle)

    def has_ended(self):
        return bool(select.select([self.handle], [], [], 0)[0])

    def wait_until_evicted(self):
        """Less is resident than the values alone would take."""
        wait_until(lambda: anonymous_bytes(self.pid) < DATA_BYTES, "memory is evicted")

    def verify(self, version):
        for keys in batches(range(KEYS)):
            for key, found in zip(keys, self.get(keys), strict=True):
                assert found == value(key, version), f"key {key} is wrong"


class Redis(Server):
    def __init__(self, test, *options, settings=SETTINGS, files=(), launcher=()):
        if not shutil.which(SERVER):
            test.skipTest(f"{SERVER} is not installed")
        super().__init__(test, [*(launcher or [SERVER]), "--port", "0", "--unixsocket", "@SOCKET@",
                                "--save", "", "--logfile", "log", "--rdbcompression", "no",
                                "--enable-debug-command", "yes", *options], settings, files)
        wait_until(lambda: self.info("loading") == "0", "the data is loaded")

    def receive(self):
        line = self.reader.readline()
        assert line and line[:1] != b"-", f"the server answered {line!r}"
        if line[:1] == b"*":
            return [self.receive() for _ in range(int(line[1:]))]
        if line[:1] == b"$":
            return None if int(line[1:]) < 0 else self.reader.read(int(line[1:]) + 2)[:-2]
        return line[1:-2]

    def pipeline(self, commands):
        request = []
        for command in commands:
            words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
            request += [b"*%d\r\n" % len(words), *(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)]
        self.socket.sendall(b"".join(request))
        return [self.receive() for _ in commands]

    def ask(self, *command):
        return self.pipeline([command])[0]

    def info(self, name):
        lines = self.ask("INFO").decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line).get(name)

    def digest(self):
        return self.ask("DEBUG", "DIGEST")

    def get(self, keys):
        return self.ask("MGET", *keys)

    def load(self, version):
        for keys in batches(range(KEYS)):
            self.pipeline([("SET", key, value(key, version)) for key in keys])

    def child(self):
        return int(Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text())


class Memcached(Server):
    def __init__(self, test, *options):
        super().__init__(test, ["memcached", "-s", "@SOCKET@", "-m", "512", "-t", "2",
                                "-u", "nobody", *options], SETTINGS)

    def get(self, keys):
        self.socket.sendall(b"get %s\r\n" % b" ".join(b"%d" % key for key in keys))
        found = []
        while (line := self.reader.readline()) != b"END\r\n":
            found.append(self.reader.read(int(line.split()[3]) + 2)[:-2])
        return found

    def ask(self, request, replies=1):
        self.socket.sendall(request)
        return {self.reader.readline() for _ in range(replies)}

    def load(self, version):
        for keys in batches(range(KEYS)):
            items = [(key, value(key, version)) for key in keys]
            request = b"".join(b"set %d 0 0 %d\r\n%s\r\n" % (k, len(v), v) for k, v in items)
            assert self.ask(request, len(keys)) == {b"STORED\r\n"}


def loaded(server):
    server.load(0)
    server.wait_until_evicted()
    return server


class RedisTest(unittest.TestCase):
    def test_the_default_engine_is_the_cheapest_that_it_can_have(self):
        server = loaded(Redis(self, settings=SETTINGS | {"engine": "auto"}))
        tier = Path(os.environ["LIBTIER"]).parent / "cli/tier"
        stat = json.loads(subprocess.check_output([tier, "stat", "--json", str(server.pid)]))
        # The filter denies the system call, and leaves the device to those who may open it.
        denied = os.environ["TEST_MECHANISM"] == "sigsegv"
        by_device = os.access("/dev/userfaultfd", os.R_OK | os.W_OK)
        self.assertEqual(stat["mechanism"],
                         "sigbus" if not denied else "uffd" if by_device else "sigsegv")

    def test_a_daemon_serves_flushes_and_ends_on_a_signal(self):
        server = loaded(Redis(self, "--daemonize", "yes", "--pidfile", "pid"))
        self.assertNotEqual(server.pid, server.launcher.pid)
        server.verify(0)
        for version, how in enumerate(["SYNC", "ASYNC"], 1):
            server.ask("FLUSHALL", how)
            server.ask("MEMORY", "PURGE")
            self.assertEqual(server.get([0, 1]), [None, None])
            server.load(version)
            server.wait_until_evicted()
            server.verify(version)
        os.kill(server.pid, signal.SIGTERM)
        wait_until(server.has_ended, "the server ends")
        self.assertFalse((server.directory / "pid").exists())

    def test_a_snapshot_holds_the_moment_of_the_fork(self):
        server = loaded(Redis(self, "--rdb-key-save-delay", "50"))
        digest = server.pipeline([("DEBUG", "DIGEST"), ("BGSAVE",)])[0]
        server.ask("SET", 1, "changed")
        self.assertEqual(server.info("rdb_bgsave_in_progress"), "1")
        server.load(1)
        wait_until(lambda: server.info("rdb_bgsave_in_progress") == "0", "the save ends")
        self.assertEqual(server.info("rdb_last_bgsave_status"), "ok")
        server.verify(1)
        restored = Redis(self, settings={}, files=[server.directory / "dump.rdb"])
        self.assertEqual(restored.digest(), digest)

    def test_the_saving_child_does_not_inflate(self):
        server = loaded(Redis(self, "--rdb-key-save-delay", "50"))
        server.ask("BGSAVE")
        child, samples = server.child(), []
        with contextlib.suppress(ProcessLookupError, FileNotFoundError):
            wait_until(lambda: samples.append(anonymous_bytes(child)), "the child ends")
        self.assertLess(max(samples), DATA_BYTES)

    def test_the_log_is_rewritten_during_overwrites(self):
        options = ["--appendonly", "yes", "--appendfsync", "no", "--aof-use-rdb-preamble", "no",
                   "--auto-aof-rewrite-percentage", "0", "--rdb-key-save-delay", "50"]
        server = loaded(Redis(self, *options))
        server.ask("BGREWRITEAOF")
        server.pipeline([("APPEND", key, "more") for key in range(0, KEYS, 3)])
        wait_until(lambda: server.info("aof_rewrite_in_progress") == "0", "the rewrite ends")
        self.assertEqual(server.info("aof_last_bgrewrite_status"), "ok")
        digest = server.digest()
        os.kill(server.pid, signal.SIGTERM)
        self.assertEqual(server.launcher.wait(tiered.PATIENCE_S), 0)
        restored = Redis(self, *options, settings={}, files=[server.directory / "appendonlydir"])
        self.assertEqual(restored.digest(), digest)

    def test_the_crash_report_is_whole_and_true(self):
        server = loaded(Redis(self))
        server.get(range(0, KEYS, 30))
        server.socket.sendall(b"DEBUG SEGFAULT\r\n")
        self.assertEqual(server.launcher.wait(tiered.PATIENCE_S), -signal.SIGSEGV)
        report = (server.directory / "log").read_text(errors="replace")
        self.assertIn("Fast memory test PASSED", report)
        self.assertIn("BUG REPORT END", report)

    def test_a_replica_follows_through_a_full_sync(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        primary = loaded(Redis(self, "--bind", "127.0.0.1", "--port", port,
                               "--repl-diskless-sync-delay", "0"))
        replica = Redis(self, "--replicaof", "127.0.0.1", port)
        primary.pipeline([("APPEND", key, "more") for key in range(0, KEYS, 3)])
        wait_until(lambda: replica.info("master_link_status") == "up", "the sync ends")
        primary.ask("SET", "last", 1)
        wait_until(lambda: replica.ask("GET", "last"), "the replica catches up")
        replica.wait_until_evicted()
        self.assertEqual(primary.info("sync_full"), "1")
        self.assertEqual(replica.digest(), primary.digest())
        self.assertEqual(replica.get([1, 3]), [value(1, 0), value(3, 0) + b"more"])


class MemcachedTest(unittest.TestCase):
    def test_it_serves_as_nobody_and_ends_on_a_signal(self):
        server = loaded(Memcached(self))
        self.assertRegex(Path(f"/proc/{server.pid}/status").read_text(), r"Uid:\t[1-9]")
        server.verify(0)
        self.assertEqual(server.ask(b"flush_all\r\n"), {b"OK\r\n"})
        self.assertEqual(server.get([0, 1]), [])
        server.load(1)
        server.verify(1)
        os.kill(server.pid, signal.SIGTERM)
        self.assertEqual(server.launcher.wait(tiered.PATIENCE_S), 0)

    def test_a_daemon_serves(self):
        loaded(Memcached(self, "-d")).verify(0)


if __name__ == "__main__":
    tiered.main()
