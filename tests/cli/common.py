"""Running the tier command, and programs for it to act on. Paths come from meson."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

BUILD = Path(os.environ["BUILD_ROOT"])
SOURCE = Path(__file__).resolve().parents[2]
TIER = BUILD / "libtier/cli/tier"
HOLDER = BUILD / "tests/cli/holder"
MIB = 1 << 20
PATIENCE_S = 60


def run(*command, code=0, env=None, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          env=os.environ | (env or {}), stdin=subprocess.DEVNULL, **options)
    assert code in (None, done.returncode), (
        f"{command}: exit {done.returncode}, not {code}\n{done.stdout}{done.stderr}")
    return done


def tier(*arguments, **options):
    return run(TIER, *arguments, timeout=PATIENCE_S, **options)


def stat(pid):
    return json.loads(tier("stat", pid, "--json").stdout)


def rss_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return result


def wait_until_reachable(pid):
    wait_until(lambda: tier("stat", pid, code=None).returncode == 0, "the process answers")


class Holder:
    """tests/cli/holder.c, behind the words of `launcher`."""

    def __init__(self, test, launcher, *arguments):
        self.child = subprocess.Popen(
            [os.fsencode(word) for word in [*launcher, HOLDER, *arguments]], text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        test.addCleanup(self.stop)
        self.pid = int(self.child.stdout.readline().split()[1])

    def ask(self, line):
        print(line, file=self.child.stdin, flush=True)
        return self.child.stdout.readline().strip()

    def stop(self):
        with self.child:
            os.killpg(self.child.pid, signal.SIGKILL)


class Case(unittest.TestCase):
    def scratch(self, parent=None):
        """A directory that other users can read."""
        path = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="libtier-", dir=parent)))
        path.chmod(0o755)
        return path

    def tiered(self, *arguments, flags=(), launcher=()):
        holder = Holder(self, [*launcher, TIER, "run", *flags, "--"], "48", *arguments)
        if launcher and "--pid" in launcher:
            task = Path(f"/proc/{holder.child.pid}/task/{holder.child.pid}")
            holder.pid = int((task / "children").read_text())
        wait_until_reachable(holder.pid)
        self.assertEqual(holder.ask("confine"), "confined")
        return holder

    def assert_fails(self, arguments, code, *parts, **options):
        done = tier(*arguments, code=code, **options)
        self.assertEqual((done.stdout, done.stderr.count("\n")), ("", 1), done.stderr)
        for part in parts:
            self.assertIn(part, done.stderr)

    def require(self, *command):
        """Skips the test where the command, which tries a privilege, is refused."""
        done = run(*command, code=None)
        if done.returncode:
            self.skipTest(done.stderr.strip())


def main():
    """Reports in TAP, so that meson tells each skip from a pass."""
    if os.environ.get("TIER_ENGINE") and tier("doctor", code=None).returncode == 1:
        print("1..0 # SKIP the engine cannot run here")
        return
    loader, module = unittest.defaultTestLoader, sys.modules["__main__"]
    groups = (loader.loadTestsFromNames(sys.argv[1:], module) if sys.argv[1:]
              else loader.loadTestsFromModule(module))
    cases = [case for group in groups for case in group]
    print(f"1..{len(cases)}")
    for number, case in enumerate(cases, 1):
        result = case.run(unittest.TestResult())
        for _, trace in result.errors + result.failures:
            print(trace, file=sys.stderr)
        skip = f" # SKIP {result.skipped[0][1]}" if result.skipped else ""
        print(f"{'ok' if result.wasSuccessful() else 'not ok'} {number} {case.id()[9:]}{skip}",
              flush=True)
