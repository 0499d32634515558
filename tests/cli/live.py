"""stat, top, set, off and on, against a tiered process."""

import fcntl
import json
import os
import pty
import re
import select
import signal
import struct
import subprocess
import termios
from pathlib import Path

from common import (BUILD, MIB, PATIENCE_S, TIER, Case, main, rss_bytes, run, stat, tier,
                    wait_until, wait_until_reachable)

CAPPED = ["--policy", "static", "--fast", "8M", "--interval", "50ms"]
ESCAPE = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]")


class Stat(Case):
    def test_forms_agree(self):
        pid = self.tiered(flags=CAPPED).pid
        numbers = stat(pid)
        self.assertEqual((numbers["pid"], numbers["engine"], numbers["policy"], numbers["state"]),
                         (pid, os.environ["TIER_ENGINE"], "static", "on"))
        self.assertEqual(numbers["mechanism"], os.environ["TEST_MECHANISM"])
        self.assertIn(f"mechanism {numbers['mechanism']}\n", tier("stat", pid).stdout)
        self.assertEqual(json.loads(tier("doctor", "--json").stdout)["mechanism"],
                         numbers["mechanism"])
        self.assertGreaterEqual(numbers["managed_bytes"], 48 * MIB)
        self.assertLess(rss_bytes(pid), numbers["managed_bytes"])
        self.assertEqual(sum(entry["pages"] for entry in numbers["tiers"]) * numbers["page_bytes"],
                         numbers["managed_bytes"])
        self.assertIn(f"managed   {numbers['managed_bytes'] / MIB:.1f} MiB",
                      tier("stat", pid).stdout)

        text = tier("stat", "--prometheus", pid).stdout
        types = dict(re.findall(r"^# TYPE (\w+) (counter|gauge)$", text, re.MULTILINE))
        for line in text.splitlines():
            if not line.startswith("#"):
                name = re.fullmatch(r'(\w+)\{(\w+="[^"]*",?)+\} [\d.]+', line)[1]
                self.assertEqual(types[name] == "counter", name.endswith("_total"))
        self.assertIn(f'libtier_fast_bytes{{pid="{pid}",process="holder"}} {8 * MIB}\n', text)
        self.assertIn("libtier_lost_seconds_total", types)

    def parts(self, pid):
        """The parts of RSS in MiB, which must add up to the kernel's figure, and the limit."""
        def read():
            before, text = rss_bytes(pid), tier("stat", pid).stdout
            return abs(rss_bytes(pid) - before) < MIB / 2 and (before, text)

        rss, text = wait_until(read, "RSS is steady")
        rows = re.findall(r"^  (\w[\w ]*?) +([\d.]+) (B|KiB|MiB) +[\d.]+%$", text, re.MULTILINE)
        parts = {name: float(size) / {"B": MIB, "KiB": 1024, "MiB": 1}[unit]
                 for name, size, unit in rows}
        self.assertAlmostEqual(sum(parts.values()), rss / MIB, delta=4, msg=text)
        return parts, " ".join(re.search(r"^limit(.*?)\n\n", text, re.M | re.S)[1].split())

    def test_says_why_noise_stays(self):
        pid = self.tiered("noise", flags=[*CAPPED, "--log", "off"]).pid
        # Refused pages are tried again, so the figure dips now and then.
        wait_until(lambda: stat(pid)["incompressible_bytes"] > 32 * MIB, "the pages are refused")
        wait_until(lambda: "does not compress" in self.parts(pid)[1], "the limit is named")

    def test_a_file_tier_is_no_part_of_rss(self):
        tiers = f"ram,lz4/file@{self.scratch(BUILD)}"
        self.require(TIER, "run", "--tiers", tiers, "true")
        pid = self.tiered("noise", flags=[*CAPPED, "--tiers", tiers]).pid
        wait_until(lambda: rss_bytes(pid) < 24 * MIB, "the pages leave")
        self.assertGreater(stat(pid)["file_bytes"], 24 * MIB)
        self.assertLess(self.parts(pid)[0].get("pools", 0), 8)
        self.assertEqual(tier("get", pid, "tiers").stdout, f"tiers={tiers}\n")

    def test_says_why_shared_memory_stays(self):
        pid = self.tiered("shared", "listen").pid
        parts, limit = self.parts(pid)
        self.assertGreater(parts["unmanaged"], 48)
        self.assertGreater(stat(pid)["unmanaged_bytes"], 48 * MIB)
        self.assertIn("does not manage", limit)
        self.assertRegex(tier("top", pid).stdout, r"unmanaged (9\d|100)\.")

    def test_says_why_text_stays(self):
        pid = self.tiered(flags=["--policy", "static", "--interval", "50ms"]).pid
        parts, limit = self.parts(pid)
        self.assertGreaterEqual(parts["in tier 0"], 48)
        self.assertIn("set fast", limit)
        tier("set", pid, "fast=1M")
        wait_until(lambda: stat(pid)["tiers"][0]["bytes"] < 2 * MIB, "the cap takes effect")
        self.assertIn("compressed data", self.parts(pid)[1])
        tier("off", pid)
        self.assertIn("tier on", self.parts(pid)[1])

    def test_names_stay_text(self):
        pid = self.tiered(b'name="\\\n\x1b[2J\xff\xc3\xa9\xc2\x9b').pid
        self.assertEqual(json.loads(tier("stat", pid, "--json", env={"LC_ALL": "C"}).stdout)
                         ["process"], '"\\??[2J?\xe9??')
        self.assertIn('process="\\"\\\\??[2J?\xe9??"', tier("stat", pid, "--prometheus").stdout)
        for command in ["stat", "top"]:
            self.assertIn('"\\??[2J?', tier(command, pid).stdout)


class Change(Case):
    def test_set(self):
        holder = self.tiered(flags=["--policy", "static", "--interval", "50ms"])
        before = rss_bytes(holder.pid)
        self.assert_fails(["set", holder.pid, "policy=lru", "fast=1,5G"], 2, "comma")
        self.assert_fails(["set", holder.pid, "tiers=ram@63"], 2, "node")
        self.assertEqual(stat(holder.pid)["policy"], "static")
        self.assertEqual(tier("set", holder.pid, "FAST=8 MiB", "policy=lru").stdout,
                         "fast=8M\npolicy=lru\n")
        self.assertEqual([stat(holder.pid)[key] for key in ("fast_bytes", "policy")],
                         [8 * MIB, "lru"])
        wait_until(lambda: rss_bytes(holder.pid) < before - 8 * MIB, "the cap takes effect")
        tier("set", holder.pid, "tiers=ram,deflate/zsmalloc")
        self.assertEqual(stat(holder.pid)["tiers"][1]["name"], "deflate/zsmalloc")
        self.assertEqual(holder.ask("verify"), "intact")

    def test_get(self):
        pid = self.tiered(flags=[*CAPPED, "--slowdown", "0.025", "--alpha", "30%"]).pid
        self.assertEqual(tier("get", pid, "Slowdown", "alpha", "interval").stdout,
                         "slowdown=2.5%\nalpha=0.3\ninterval=50ms\n")
        text = tier("get", pid).stdout
        values = json.loads(tier("get", "--json", pid).stdout)
        self.assertEqual(values, dict(line.split("=", 1) for line in text.splitlines()))
        self.assertEqual([values[name] for name in ("engine", "heap", "fast", "tiers")],
                         [os.environ["TIER_ENGINE"], "all", "8M", os.environ["TIER_TIERS"]])

        # Its whole output can be set again, and the same tiers bring no page back.
        promotions = stat(pid)["promotions"]
        tier("set", pid, "alpha=1", "interval=1min")
        self.assertEqual(tier("set", pid, *text.split()).stdout, text)
        self.assertLess(stat(pid)["promotions"] - promotions, 1000)
        self.assert_fails(["set", pid, "alpha=1", "heap=api"], 2, "TIER_HEAP")
        self.assertEqual(tier("get", pid).stdout, text)

    def test_off_and_on(self):
        holder = self.tiered(flags=CAPPED)
        self.assertLess(rss_bytes(holder.pid), 48 * MIB)
        tier("off", holder.pid)
        tier("off", holder.pid)
        whole, before = rss_bytes(holder.pid), stat(holder.pid)
        self.assertGreater(whole, 48 * MIB)
        self.assertEqual(holder.ask("verify"), "intact")
        self.assertEqual((before["state"], stat(holder.pid)["faults"]), ("off", before["faults"]))
        tier("on", holder.pid)
        wait_until(lambda: rss_bytes(holder.pid) < whole - 8 * MIB, "tiering resumes")
        self.assertEqual(holder.ask("verify"), "intact")

    def test_after_daemonizing(self):
        holder = self.tiered(flags=CAPPED)
        pid = int(holder.ask("fork").split()[1])
        wait_until_reachable(pid)
        self.assert_fails(["stat", holder.pid], 1, "no running process")
        tier("off", pid)
        self.assertGreater(rss_bytes(pid), 48 * MIB)
        self.assertEqual(holder.ask("verify"), "intact")

    def test_stopped_process(self):
        pid = self.tiered().pid
        os.kill(pid, signal.SIGSTOP)
        wait_until(lambda: ") T " in Path(f"/proc/{pid}/stat").read_text(), "it stops")
        self.assert_fails(["off", pid], 1, "stopped")


class Top(Case):
    def frame(self, pid, columns, rows, **variables):
        """The first screen of tier top in a terminal, which it must leave as it was."""
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
        modes = termios.tcgetattr(theirs)
        env = os.environ | {"TERM": "xterm", "LC_ALL": "C.UTF-8", "NO_COLOR": ""} | variables

        def read_until(mark):
            output = b""
            while mark not in output:
                self.assertTrue(select.select([ours], [], [], PATIENCE_S)[0], output)
                output += os.read(ours, 65536)
            return output.partition(mark)[0].decode()

        with subprocess.Popen([TIER, "top", str(pid)], stdin=theirs, stdout=theirs, env=env) as top:
            try:
                frame = read_until(b"\x1b[J")
            finally:
                os.write(ours, b"q")
            read_until(b"\x1b[?1049l")
        self.assertEqual((top.returncode, termios.tcgetattr(theirs)), (0, modes))
        return frame

    def test_fits_any_terminal(self):
        pid = self.tiered(flags=CAPPED).pid
        wait_until(lambda: "1111" in tier("top", pid).stdout.split()[-1], "the map cools")
        for columns, rows in [(200, 50), (80, 24), (40, 20), (20, 6), (1, 1)]:
            lines = ESCAPE.sub("", self.frame(pid, columns, rows)).split("\r\n")
            self.assertLessEqual(len(lines), rows)
            self.assertLess(max(map(len, lines)), columns)
            if columns >= 40:
                self.assertRegex("\n".join(lines), r"(?s)saved.*1 lz4.*\u2588.*heat.*\n.*[12]{4}")

    def test_new_memory_is_not_shown_as_idle(self):
        pid = self.tiered(flags=["--interval", "60s"]).pid
        self.assertRegex(tier("top", pid).stdout.split()[-1], r"[#\u2588]{8}")

    def test_colour_and_character_set(self):
        pid = self.tiered(flags=CAPPED).pid
        self.assertIn("\x1b[0;31m", self.frame(pid, 80, 24))
        plain = self.frame(pid, 80, 24, NO_COLOR="1", LC_ALL="C")
        self.assertNotRegex(plain, r"\x1b\[[0-9;]*m|[^\0-\x7f]")
        self.assertNotIn("\x1b", tier("top", pid).stdout)

    def test_without_a_pid(self):
        # In a pid namespace, so that it sees this test's processes and no others.
        alone = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
        self.require(*alone, "true")
        script = """"$0" top
            for name in first second; do
                sleep 600 | "$0" run "${0%/*}/../../tests/cli/holder" 48 name=$name >/dev/null &
                until "$0" stat $! 2>&1 | grep -q "^process.*$name"; do sleep 0.05; done
                "$0" top
            done"""
        self.assertRegex(run(*alone, "sh", "-c", script, TIER, timeout=PATIENCE_S).stdout,
                         r"(?s)No tiered process.*first +tiering.*PID.* first\n.* second\n$")


if __name__ == "__main__":
    main()
