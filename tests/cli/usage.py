"""The command where no tiered process is involved: help, errors, run, doctor and estimate."""

import json
import os
import re
import shutil
import subprocess

from common import (BUILD, HOLDER, MIB, SOURCE, TIER, Case, Holder, main, rss_bytes, run, stat,
                    tier, wait_until)

COMMANDS = ["doctor", "estimate", "run", "stat", "top", "get", "set", "off", "on"]
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


class Usage(Case):
    def test_help(self):
        self.assertRegex(tier("--version").stdout, r"^tier \d+\.\d+\.\d+\n$")
        for command in COMMANDS:
            self.assertIn(f"\n  {command} ", tier("--help").stdout)
            text = tier(command, "--help").stdout
            self.assertLessEqual(max(map(len, text.splitlines())), 80)
            synopsis = text.splitlines()[0].removeprefix("Usage: ")
            self.assertIn(synopsis + "\n", (SOURCE / "docs/command.md").read_text())

    def test_usage_errors(self):
        for arguments, part in [
                ([], "command is needed"), (["stats"], '"stats"'), (["stat"], "PID is needed"),
                (["stat", "redis"], "not a PID"), (["off", "12 34"], "not a PID"),
                (["on", "0"], "not a PID"), (["stat", "4294967297"], "not a PID"),
                (["stat", "x", "--yaml"], "--yaml"), (["stat", "--json", "--prometheus"], "one of"),
                (["doctor", "now"], "too many"), (["run"], "program"),
                (["run", "--fast", "--", "true"], "needs a value"),
                (["run", "--fsat=1G", "true"], "nearest is --fast"),
                (["run", "--fast", "1,5G", "true"], 'fast="1,5G"'),
                (["run", "--tiers", "ram@63", "true"], "no such node"),
                (["set", os.getpid()], "NAME=VALUE"), (["set", os.getpid(), "fast"], "NAME=VALUE"),
                (["set", os.getpid(), "polcy=lru"], "nearest is policy"),
                (["set", os.getpid(), "engine=uffd"], "TIER_ENGINE"),
                (["get"], "PID is needed"), (["get", os.getpid(), "polcy"], "nearest is policy"),
                (["estimate", os.getpid(), "--window", "5"], "needs a unit")]:
            self.assert_fails(arguments, 2, part)
        self.assert_fails(["run", "true"], 2, 'TIER_ALPHA="7"', env={"TIER_ALPHA": "7"})

    def test_report_takes_a_value_or_none(self):
        for words, value in [(["off", "--"], "off"), (["off"], "off"), (["no", "--"], "no"),
                             ([], "on"), (["--"], "on")]:
            shown = run(TIER, "run", "--report", *words, "printenv", "TIER_REPORT").stdout
            self.assertEqual(shown, value + "\n")

    def test_failures(self):
        self.assert_fails(["stat", 99999999], 1, "no running process")
        self.assert_fails(["off", os.getpid()], 1, "not loaded", "tier run")
        self.assert_fails(["stat", Holder(self, [TIER, "run"], "1").pid], 1, "has not started")
        self.assert_fails(["run", "no-such-program"], 127, "no-such-program")
        self.assert_fails(["run", "/dev/null"], 126, "/dev/null")
        self.assertIn("cannot write", run("sh", "-c", '"$0" -h >/dev/full', TIER, code=1).stderr)

    def test_completion(self):
        def complete(*words):
            script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1));'
                      '_tier "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"')
            return run("bash", "-c", script, SOURCE / "libtier/cli/tier.bash", TIER,
                       *words).stdout.split()

        self.assertEqual(complete("")[:len(COMMANDS)], COMMANDS)
        self.assertEqual(complete("run", "--report", "--fast", "1G", "--mi"), ["--migration"])
        self.assertIn("bash", complete("run", "--fast", "=", "1G", "--", "bas"))
        self.assertEqual(complete("set", "7", "s"), ["slowdown=", "shadow="])
        self.assertEqual(complete("stat", "7", "--j"), ["--json"])


class Run(Case):
    def test_becomes_the_program(self):
        script = 'grep -q libtier.so /proc/$$/maps && echo "$$ $TIER_FAST $1"; exit 7'
        with subprocess.Popen([TIER, "run", "--fast=1G", "sh", "-c", script, "sh", "--help"],
                              env=os.environ | {"TIER_FAST": "bad"}, text=True,
                              stdout=subprocess.PIPE) as child:
            self.assertEqual(child.stdout.read(), f"{child.pid} 1G --help\n")
        self.assertEqual(child.returncode, 7)

    def test_keeps_other_preloads(self):
        done = tier("run", TIER, "run", "printenv", "LD_PRELOAD", env={"LD_PRELOAD": "libm.so.6"})
        self.assertRegex(done.stdout, r"^/[^:]*/libtier\.so\.0:libm\.so\.6\n$")
        self.assertEqual(done.stderr, "")

    def test_warns_of_static_programs(self):
        directory = self.scratch()
        (directory / "static.c").write_text("int main(void) { return 3; }")
        run("cc", "-static", "static.c", "-o", "static", cwd=directory)
        (directory / "script").write_text(f"#! {directory}/static -x\n")
        (directory / "script").chmod(0o755)
        for name in ["static", "script"]:
            self.assert_fails(["run", name], 3, "statically linked", env={"PATH": str(directory)})

    def test_warns_of_setuid_programs(self):
        program = shutil.copy(shutil.which("true"), self.scratch())
        os.chmod(os.path.dirname(program), 0o700)
        self.require("chown", "65534", program)
        os.chmod(program, 0o4755)
        self.assertIn("set-user-ID", tier("run", program).stderr)

    def test_warns_of_a_size_without_its_unit(self):
        for flag, value in [("--fast", "8192"), ("--tiers", "ram:8192,lz4/zbud")]:
            self.assert_fails(["run", flag, value, "true"], 0, "only 8.0 KiB", "write 8192M")
        for value in ["8192M", "8192B", "8388608"]:
            self.assertEqual(tier("run", "--fast", value, "true").stderr, "")

    def test_a_bad_value_in_the_environment(self):
        launcher = ["env", f"LD_PRELOAD={BUILD}/libtier/libtier.so", "TIER_FAST=lots"]
        said = run(*launcher, "sh", "-c", "ls / | cat; (ls /; ls /); true").stderr
        self.assertRegex(said, r'\Alibtier: \S+ \[\d+\] TIER_FAST="lots": .*Tiering is off.*\n\Z')
        pid = Holder(self, [*launcher, "TIER_LOG=off"], "24").pid
        cause = 'TIER_FAST="lots": a number is needed'
        self.assertIn(f"tiering   off until it restarts: {cause}\n", tier("stat", pid).stdout)
        self.assertEqual([stat(pid)[key] for key in ("state", "cause")], ["off", cause])
        for command in ["on", "get", "top"]:
            self.assert_fails([command, pid], 1, "tiering is off", cause)

    def test_report(self):
        done = tier("run", "--report", "--fast", "8M", HOLDER, "48")
        self.assertRegex(done.stderr, r"libtier: report.*\n(.*\n)*moves +\d+ up, [1-9]\d* down")
        self.assertEqual(tier("run", "--fast", "8M", HOLDER, "48").stderr, "")


class Doctor(Case):
    def test_agrees_with_the_library(self):
        text = tier("doctor").stdout
        engine = re.search(r"^Engine: (\w+)", text, re.MULTILINE)[1]
        table = tier("stat", self.tiered().pid).stdout
        self.assertIn(f"engine {engine},", table)
        self.assertEqual(re.search(r"tiers: +(\S+)", text)[1].split(","),
                         re.findall(r"^ +\d+  (\S+)", table, re.MULTILINE))

    def test_names_the_remedy(self):
        self.require(*AS_NOBODY, "true")
        directory = self.scratch()
        text = run(*AS_NOBODY, shutil.copy(TIER, directory), "doctor", code=None).stdout
        if "Engine: uffd" in text:
            self.skipTest("every user has userfaultfd here")
        self.assertIn("Engine: mprotect", text)
        self.assertRegex(text, "vm.unprivileged_userfaultfd=1|CONFIG_USERFAULTFD")


class Estimate(Case):
    def estimate(self, holder):
        text = tier("estimate", holder.pid, "--window", "1s").stdout
        return {name: float(number) for name, number in re.findall(r"^(\w+) +([\d.]+)", text, re.M)}

    def test_tells_hot_from_idle(self):
        holder = Holder(self, [], "128", "hot=64")
        figures = self.estimate(holder)
        # Pages that stay in the TLB are used without being marked.
        self.assertTrue(45 < figures["idle"] < 65, figures)
        self.assertTrue(0 < figures["saving"] < figures["idle"], figures)
        self.assertEqual(holder.ask("verify"), "intact")

    def test_promises_nothing_for_noise(self):
        figures = self.estimate(Holder(self, [], "24", "noise"))
        self.assertEqual((figures["ratio"], figures["saving"]), (1, 0))

    def numbers(self, pid):
        return json.loads(tier("estimate", "--json", pid, "--window", "200ms").stdout)

    def test_an_idle_heap_is_saved_as_estimated(self):
        numbers = self.numbers(Holder(self, [], "48").pid)
        self.assertLess(numbers["most_saved_bytes"] - numbers["least_saved_bytes"], 4 * MIB)
        pid = self.tiered(flags=["--tiers", "ram,zstd", "--interval", "50ms", "--fast", "1M"]).pid
        margin = numbers["rss_bytes"] // 10
        left = numbers["rss_bytes"] - numbers["most_saved_bytes"]
        wait_until(lambda: rss_bytes(pid) < left + margin, "the estimate is met")

    def test_promises_nothing_for_shared_memory(self):
        numbers = self.numbers(Holder(self, [], "48", "shared").pid)
        self.assertEqual(numbers["most_saved_bytes"], 0)
        self.assertIn("does not manage", numbers["note"])

    def compiled(self, name, declarations, *flags):
        """A program that fills the 32 MiB at `memory` and waits."""
        directory = self.scratch()
        (directory / "a.c").write_text(f"""#include <stdlib.h>
            #include <string.h>
            #include <unistd.h>
            int main(void) {{ {declarations}; memset(memory, 1, 32 << 20);
                              return write(1, memory, 1) + read(0, memory, 1); }}""")
        run("cc", *flags, "a.c", "-o", name, cwd=directory)
        child = self.enterContext(subprocess.Popen(directory / name, stdin=subprocess.PIPE,
                                                   stdout=subprocess.PIPE))
        child.stdout.read(1)
        return self.numbers(child.pid)

    def test_allows_for_the_kind_of_program(self):
        heap = "char *memory = malloc(32 << 20)"
        self.assertGreater(self.compiled("plain", heap)["least_saved_bytes"], 24 * MIB)
        variable = self.compiled("variable", "static char memory[32 << 20]")
        self.assertEqual(variable["most_saved_bytes"], 0)
        static = self.compiled("static", heap, "-static")
        self.assertEqual(static["most_saved_bytes"], 0)
        self.assertIn("statically linked", static["note"])
        node = self.compiled("node", heap)
        self.assertEqual(node["least_saved_bytes"], 0)
        self.assertIn("garbage collection", node["note"])

    def test_leaves_a_tiered_process_alone(self):
        self.assert_fails(["estimate", self.tiered().pid], 1, "tier stat")


if __name__ == "__main__":
    main()
