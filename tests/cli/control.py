"""The control socket: who is served, and what bad clients can do to the others."""

import os
import re
import shutil
import socket
from pathlib import Path

from common import PATIENCE_S, TIER, Case, Holder, main, run, stat, tier, wait_until

OWNER, STRANGER, NOBODY = 61001, 61002, 65534


def as_user(uid):
    return ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"]


class Requests(Case):
    def setUp(self):
        self.holder = self.tiered()
        self.address, = set(re.findall(rf" @(libtier\.{self.holder.pid}\.\w+)$",
                                       Path("/proc/net/unix").read_text("latin-1"), re.MULTILINE))
        self.address = "\0" + self.address

    def new_socket(self):
        return self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))

    def connect(self):
        client = self.new_socket()
        client.settimeout(PATIENCE_S)
        client.connect(self.address)
        return client

    def test_malformed(self):
        for packet in [b"", b"stats", b"off\n", b"off\0", b"set", b"set fast", b"set =", b"\xff",
                       b"set " + b"n" * 99 + b"=1", b"set fast=" + b"1" * 100_000]:
            client = self.connect()
            client.send(packet)
            self.assertTrue(client.recv(4096).startswith(b"invalid\n"), packet[:20])
        self.assertEqual(stat(self.holder.pid)["state"], "on")

    def test_stalled_clients_hold_nobody_up(self):
        stalled = [self.connect() for _ in range(200)]
        # Waiting for each in turn would take longer than the command's patience.
        self.assertEqual(stat(self.holder.pid)["state"], "on")
        for client in stalled:
            self.assertTrue(client.recv(4096).startswith(b"failed\n"))

    def test_clients_that_leave_early(self):
        for _ in range(50):
            with self.connect() as client:
                client.send(b"map")
        self.assertEqual(stat(self.holder.pid)["state"], "on")
        self.assertEqual(self.holder.ask("verify"), "intact")

    def test_a_change_needs_a_signal(self):
        client = self.connect()
        for verdict in [b"prove\n", b"failed\npermission denied"]:
            client.send(b"off")
            self.assertTrue(client.recv(4096).startswith(verdict))
        self.assertEqual(stat(self.holder.pid)["state"], "on")

    def test_the_program_does_not_hold_the_control_socket(self):
        inodes = re.findall(rf" (\d+) @{self.address[1:]}$",
                            Path("/proc/net/unix").read_text("latin-1"), re.MULTILINE)
        self.assertTrue(inodes)
        for fd in Path(f"/proc/{self.holder.pid}/fd").iterdir():
            self.assertNotIn(os.readlink(fd), [f"socket:[{inode}]" for inode in inodes])

    def test_lookalike_names_are_passed_over(self):
        lookalikes = [self.new_socket() for _ in range(40)]
        for number, listener in enumerate(lookalikes):
            listener.bind(f"{self.address[:-16]}{number:016x}")
            listener.listen()
        tier("off", self.holder.pid)
        self.assertEqual(stat(self.holder.pid)["state"], "off")


class Access(Case):
    def setUp(self):
        self.require(*as_user(OWNER), "true")
        self.tier = shutil.copy(TIER, self.scratch())

    def assert_refused(self, uid, pid):
        for command in [["stat", pid], ["top", pid], ["off", pid], ["set", pid, "policy=lru"]]:
            done = run(*as_user(uid), self.tier, *command, code=1)
            self.assertIn("permission denied", done.stderr)
            self.assertEqual(done.stdout, "")
        self.assertEqual([stat(pid)[key] for key in ("state", "policy")], ["on", "auto"])

    def test_after_chroot_and_setuid(self):
        for owner in [OWNER, NOBODY]:
            holder = self.tiered(f"chroot={self.scratch()}", f"user={owner}", flags=["--fast=8M"])
            self.assert_refused(STRANGER, holder.pid)
            run(*as_user(owner), self.tier, "off", holder.pid)
            self.assertEqual(stat(holder.pid)["state"], "off")
            self.assertEqual(holder.ask("verify"), "intact")

    def test_a_root_process(self):
        self.assert_refused(OWNER, self.tiered().pid)

    def test_root_without_capabilities(self):
        powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
        self.require(*powerless, "true")
        pid = self.tiered(f"user={OWNER}").pid
        for command in [["off", pid], ["set", pid, "policy=lru"]]:
            self.assertIn("permission denied", run(*powerless, self.tier, *command, code=1).stderr)
        self.assertEqual([stat(pid)[key] for key in ("state", "policy")], ["on", "auto"])

    def test_other_namespaces(self):
        container = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
        self.require(*container, "true")
        pid = self.tiered(f"user={OWNER}", launcher=container).pid
        self.assertEqual(stat(pid)["pid"], pid)
        done = run(*as_user(OWNER), self.tier, "on", pid, code=1)
        self.assertIn("network namespace", done.stderr)

    def test_unmapped_users_are_not_nobody(self):
        container = ["unshare", f"--map-user={NOBODY}", "--map-group=0"]
        self.require(*container, "true")
        pid = Holder(self, [*container, TIER, "run"], "48").pid
        command = [*as_user(STRANGER), self.tier, "stat", pid]
        wait_until(lambda: "permission denied" in run(*command, code=1).stderr, "it refuses")


if __name__ == "__main__":
    main()
