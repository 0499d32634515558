"""What every figure rests on: wrong bytes are noticed, and a stopped arm gets no time."""

import os
import signal
import socket
import sys
import time
import unittest
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import paced, trace
from harness.arms import PLAIN, Arm
from harness.process import PAGE_BYTES, PLAIN_MPROTECT, Build, Failure, Json, Process
from harness.servers import COMMANDS, LARGE_VALUE_BYTES, Server
from harness.slow_memory import AS_FAST, Device, SlowMemory
from harness.traffic import Traffic

BUILD = Build(Path(os.environ["BUILD_DIR"]))
KEYS = 2000

# Each keeps the answer well-formed.
DAMAGE = {"redis": b"SETRANGE key:0000001234 100 ~\r\n",
          "memcached": b"append key:0000001234 0 0 1\r\n~\r\n"}

REMOVAL = {"redis": "DEL key:0000001234", "memcached": "delete key:0000001234"}

PRINT_CLOCK = """
import sys, time
for _ in sys.stdin:
    print('{"ns": %d}' % time.monotonic_ns(), flush=True)
"""


class HarnessTest(unittest.TestCase):
    def test_values_verify_after_updates_and_inserts(self) -> None:
        for kind in COMMANDS:
            with self.subTest(kind), Server(BUILD, kind, None, LARGE_VALUE_BYTES) as server:
                server.load(KEYS)
                server.run("ycsb-a", 50)
                while server.keys == KEYS:
                    server.run("ycsb-d", 10)
                server.verify()

    def test_a_changed_value_is_noticed(self) -> None:
        for kind in COMMANDS:
            with self.subTest(kind), Server(BUILD, kind) as server:
                server.load(KEYS)
                server.verify()
                with socket.socket(socket.AF_UNIX) as other:
                    other.connect(str(server.socket))
                    other.sendall(DAMAGE[kind])
                    other.recv(100)
                self.assertRaises(Failure, server.verify)

    def test_a_lost_key_is_an_error_unless_keys_may_vanish(self) -> None:
        for kind in COMMANDS:
            with self.subTest(kind), Server(BUILD, kind) as strict, Server(BUILD, kind) as lenient:
                lenient.client.ask("vanish", 0)
                for server in strict, lenient:
                    server.load(KEYS)
                    server.command(REMOVAL[kind])
                self.assertRaises(Failure, strict.verify)
                self.assertEqual(lenient.client.ask("verify", 0, KEYS)["absent"], 1)
                lenient.command(DAMAGE[kind].decode().strip().replace("1234", "1235"))
                self.assertRaises(Failure, lenient.verify)

    def test_a_fixed_rate_sends_every_request_and_none_early(self) -> None:
        for kind in COMMANDS:
            traffic = Traffic("", kind, keys=KEYS, rate=2500, updates=0.4, inserts=0.1)
            with self.subTest(kind), ExitStack() as stack:
                [runner] = runners = paced.start(BUILD, stack, traffic, [Arm(PLAIN)])
                paced.load(runners)
                paced.run(runners, 2, 0.1, lambda: None)
                for sample in runner.samples[1:]:
                    self.assertEqual(sample.work["operations"], 250)
                    self.assertGreaterEqual(sample.work["ns"], 99_000_000)
                self.assertEqual(runner.server.client.ask("latency")["samples"], 500)
                self.assertGreater(runner.server.keys, KEYS)
                runner.server.verify()

    def test_the_best_fixed_choice_follows_skew(self) -> None:
        """Without skew, hiding a share of the pages makes about that share of requests miss."""
        with Server(BUILD, "memcached", None, LARGE_VALUE_BYTES // 8) as server:
            server.load(KEYS)

            def best(skew: float, misses_per_s: int) -> float:
                server.client.ask("traffic", 1000, skew, 0, 0, 0)
                return float(server.client.ask("best", misses_per_s)["hidden_share"])

            self.assertEqual(best(0, 0), 0)
            self.assertAlmostEqual(best(0, 300), 0.3, delta=0.06)
            self.assertGreater(best(1.2, 300), 0.7)

    def scratch_file(self, text: str) -> Path:
        path = Path(self.enterContext(TemporaryDirectory())) / "file"
        path.write_text(text)
        return path

    def test_a_trace_is_replayed(self) -> None:
        source = self.scratch_file("0,a,1,30,7,get,0\n0,b,c,3,0,7,get,0\n1,b,c,3,50,7,set,60\n"
                                   "1,never,5,0,7,get,0\n1,a,1,0,7,delete,0\n1,a,1,70,7,add,0\n")
        target = source.with_name("converted")
        self.assertEqual(trace.convert(source, target), trace.Trace(keys=2, rate=2))
        traffic = Traffic("", keys=2, rate=4000, trace=str(target))
        with ExitStack() as stack:
            [runner] = runners = paced.start(BUILD, stack, traffic, [Arm(PLAIN)])

            def sizes() -> set[str]:
                return {runner.server.command(f"STRLEN key:000000000{key}") for key in (0, 1)}

            paced.load(runners)
            self.assertEqual(sizes(), {":30\r\n", ":50\r\n"})
            paced.run(runners, 1, 0.01, lambda: None)
            self.assertEqual(sizes(), {":70\r\n", ":50\r\n"})
            runner.server.verify()

    def test_a_bad_trace_is_refused_with_its_line(self) -> None:
        for line in "1,a,1,30,7,fetch,0", "1,a,1,-3,7,get,0", "a get", "":
            source = self.scratch_file(f"0,a,1,30,7,get,0\n{line}\n")
            with self.subTest(line), self.assertRaisesRegex(Failure, "line 2"):
                trace.convert(source, source.with_name("converted"))

    def test_the_slow_memory_charges_only_misses_in_the_slow_tier(self) -> None:
        """A page of this device takes a millisecond to read, which is a bound from below."""
        def read(fast_mib: int) -> tuple[Json, dict[str, int]]:
            with ExitStack() as stack:
                memory = SlowMemory(BUILD, None, stack, AS_FAST)
                process = stack.enter_context(Process(
                    BUILD, [BUILD.program("migrate"), 8, 8, fast_mib],
                    {"tiers": memory.tiers(), "policy": "static", "heap": "api"},
                    variables=memory.variables()))
                process.ask("place")
                before = memory.counts()
                memory.become(Device("", 0, PAGE_BYTES / 1e6, 1e6))
                work = process.ask("read", 200)
                after = memory.counts()
            return work, {name: count - before[name] for name, count in after.items()}

        work, counts = read(0)
        self.assertEqual(counts["slow_misses"], counts["misses"])
        self.assertTrue(0 < counts["misses"] < work["operations"])
        self.assertGreater(work["ns"], counts["slow_misses"] * 990_000)
        work, counts = read(8)
        self.assertTrue(counts["misses"] > counts["slow_misses"] == 0)

    def test_any_program_can_be_run_without_userfaultfd(self) -> None:
        with ExitStack() as stack:
            memory = SlowMemory(BUILD, None, stack, AS_FAST)
            process = stack.enter_context(Process(
                BUILD, [BUILD.program("migrate"), 8, 8, 4],
                {"engine": PLAIN_MPROTECT, "tiers": memory.tiers(), "heap": "api"},
                variables=memory.variables()))
            process.ask("place")
            self.assertEqual(process.stat()["mechanism"], "sigsegv")

    def test_a_program_that_ended_between_commands_is_named(self) -> None:
        with Process(BUILD, ["false"]) as process:
            process.child.wait()
            self.assertRaisesRegex(Failure, "false ended with status 1", process.ask)

    def test_a_program_that_ran_out_of_turn_is_noticed(self) -> None:
        with Process(BUILD, [sys.executable, "-c", PRINT_CLOCK]) as process:
            process.stop()
            process.child.send_signal(signal.SIGCONT)
            process.ask()
            self.assertRaises(Failure, process.resume)

    def test_the_clock_stops_with_the_program(self) -> None:
        stopped_ns = 200_000_000
        with Process(BUILD, [sys.executable, "-c", PRINT_CLOCK]) as process:
            process.ask()
            outer_ns = -time.monotonic_ns()
            inner_ns = -process.ask()["ns"]
            process.stop()
            time.sleep(stopped_ns / 1e9)
            process.resume()
            inner_ns += process.ask()["ns"]
            outer_ns += time.monotonic_ns()
        self.assertGreater(inner_ns, 0)
        self.assertLessEqual(inner_ns, outer_ns - stopped_ns)


if __name__ == "__main__":
    unittest.main()
