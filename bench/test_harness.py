"""What every figure rests on: wrong bytes are noticed, and a stopped arm gets no time."""

import os
import signal
import socket
import sys
import time
import unittest
from pathlib import Path

from harness.process import Build, Failure, Process
from harness.servers import COMMANDS, LARGE_VALUE_BYTES, Server

BUILD = Build(Path(os.environ["BUILD_DIR"]))
KEYS = 2000

# Each keeps the answer well-formed.
DAMAGE = {"redis": b"SETRANGE key:0000001234 100 ~\r\n",
          "memcached": b"append key:0000001234 0 0 1\r\n~\r\n"}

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
