"""Language runtimes and other allocators give the untiered answer after their heap has shrunk."""

import os
import shutil
import re
import subprocess
import sys
import sysconfig
import tempfile
import unittest
from pathlib import Path

import tiered
from tiered import anonymous_bytes, wait_until

SOURCES = Path(__file__).parent / "runtimes"
LIBRARIES = Path("/usr/lib") / sysconfig.get_config_var("MULTIARCH")


class RuntimesTest(unittest.TestCase):
    def setUp(self):
        self.directory = Path(tempfile.mkdtemp(prefix="libtier-"))
        self.addCleanup(shutil.rmtree, self.directory)

    def need(self, *things):
        for thing in things:
            if not shutil.which(thing) and not Path(thing).exists():
                self.skipTest(f"{thing} is not installed")

    def build(self, *command):
        self.need(command[0])
        subprocess.run(command, cwd=self.directory, check=True)

    def start(self, command, variables):
        program = subprocess.Popen(command, cwd=self.directory, env=variables, text=True,
                                   stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                   stderr=subprocess.PIPE)
        self.addCleanup(program.__exit__, None, None, None)
        self.addCleanup(program.kill)
        if program.stdout.readline() != "ready\n":
            self.fail(program.stderr.read())
        return program

    def finish(self, program):
        answer, messages = program.communicate("\n", timeout=tiered.PATIENCE_S)
        self.assertEqual(program.returncode, 0, messages)
        return answer, messages

    def check(self, *command, preload="{}", warning=None, **more):
        """`preload` has a place for libtier. With `warning`, the program is to run untiered."""
        self.need(command[0] if "/" not in command[0] else self.directory / command[0])
        plain = self.start(command, tiered.environment() | more
                           | {"LD_PRELOAD": preload.format("")})
        plain_bytes = anonymous_bytes(plain.pid)
        due, _ = self.finish(plain)

        program = self.start(command, tiered.environment(interval="100ms") | more
                             | {"LD_PRELOAD": preload.format(os.environ["LIBTIER"])})
        if not warning:
            wait_until(lambda: anonymous_bytes(program.pid) < plain_bytes / 2, "the heap shrinks")
        answer, messages = self.finish(program)
        self.assertEqual(answer, due)
        # Whether a cap costs more than `slowdown` depends on the machine, and so does that warning.
        if "TIER_FAST" in more:
            messages = re.sub("libtier.*`fast` wins\n", "", messages)
        self.assertRegex(messages, f"^libtier.*{warning}.*\n$" if warning else "^$")

    def test_node(self):
        self.check("node", "--expose-gc", SOURCES / "heap.js")

    def test_java(self):
        self.build("javac", "-d", ".", SOURCES / "Heap.java")
        self.check("java", "Heap")

    def test_go_with_cgo(self):
        self.build("go", "build", "-o", "heap", SOURCES / "heap.go")
        self.check("./heap", warning="Go" if os.environ["TIER_ENGINE"] == "mprotect" else None)

    def test_a_go_library_that_is_loaded_later(self):
        self.build("go", "build", "-buildmode=c-shared", "-o", "heap.so", SOURCES / "heap.go")
        self.check(sys.executable, "-c",
                   "import ctypes; own = b'text' * (5 << 20); ctypes.CDLL('./heap.so').Run()",
                   warning="Go" if os.environ["TIER_ENGINE"] == "mprotect" else None)

    def test_python(self):
        self.check(sys.executable, SOURCES / "heap.py")

    def test_tcmalloc_linked_statically(self):
        self.need(LIBRARIES / "libtcmalloc_minimal.a")
        self.build("gcc", "-pthread", "-o", "heap", SOURCES / "heap.c",
                   LIBRARIES / "libtcmalloc_minimal.a", "-lstdc++", "-lm")
        self.check("./heap")

    def test_tcmalloc_preloaded_first(self):
        self.need(LIBRARIES / "libtcmalloc_minimal.so")
        self.build("gcc", "-o", "heap", SOURCES / "heap.c")
        self.check("./heap", preload=f"{LIBRARIES}/libtcmalloc_minimal.so {{}}")

    def test_tcmalloc_goes_cold_while_it_grows(self):
        self.need(LIBRARIES / "libtcmalloc_minimal.so")
        self.build("gcc", "-o", "heap", SOURCES / "heap.c")
        self.check("./heap", preload=f"{LIBRARIES}/libtcmalloc_minimal.so {{}}", TIER_FAST="8M")

    def test_a_clock_that_libfaketime_holds_still(self):
        self.need(LIBRARIES / "faketime/libfaketime.so.1")
        self.build("gcc", "-o", "heap", SOURCES / "heap.c")
        self.check("./heap", preload=f"{{}} {LIBRARIES}/faketime/libfaketime.so.1",
                   FAKETIME="2020-01-01 00:00:00")


if __name__ == "__main__":
    tiered.main()
