"""Everyday programs give the same output under a cap well below their heap as without libtier."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import tiered
from tiered import text

SQL = """
create table t(id integer primary key, body text);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 60000)
insert into t select i, printf('%d %.*c %x', i * 7919 % 100003, 400, char(97 + i % 26), i) from n;
update t set body = upper(body) where id % 7 = 0;
delete from t where id % 11 = 0;
create index by_start on t(substr(body, 1, 8));
pragma integrity_check;
select * from t;
"""

PYTHON = """
import json, os, subprocess, sys, threading
rows = [{"id": i, "text": f"row {i} " * 30} for i in range(60000)]
parts = [None, None]
def dump(half):
    parts[half] = [json.dumps(row) for row in rows[half::2]]
threads = [threading.Thread(target=dump, args=(half,)) for half in (0, 1)]
for thread in threads: thread.start()
for thread in threads: thread.join()
if os.fork() == 0:
    print(sum(len(row["text"]) for row in rows), flush=True)
    os._exit(0)
print(os.wait()[1], flush=True)
subprocess.run(["cat"], input="".join(parts[0]), text=True, check=True)
sys.stdout.writelines(parts[1])
"""

GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]


class ProgramsTest(unittest.TestCase):
    def setUp(self):
        self.directory = Path(tempfile.mkdtemp(prefix="libtier-"))
        self.addCleanup(shutil.rmtree, self.directory)

    def need(self, program):
        if not shutil.which(program):
            self.skipTest(f"{program} is not installed")

    def run_program(self, command, given, **settings):
        """Returns the output's digest, the messages, and the peak RSS in KiB."""
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as messages:
            variables = tiered.environment(**settings)
            library = variables.pop("LD_PRELOAD", "")
            subprocess.run([os.environ["PEAK"], "peak", library, *command], input=given,
                           stdout=output, stderr=messages, cwd=self.directory, env=variables,
                           timeout=tiered.PATIENCE_S)
            output.seek(0)
            messages.seek(0)
            status, peak_kib = map(int, (self.directory / "peak").read_text().split())
            said = messages.read().decode(errors="replace")
            self.assertEqual(status, 0, said)
            produced = output.read()
            self.assertTrue(produced)
            return hashlib.sha256(produced).hexdigest(), said, peak_kib

    def check(self, *command, given=b"", fast="8M"):
        self.need(command[0])
        due, _, plain_kib = self.run_program(command, given)
        found, said, peak_kib = self.run_program(command, given, fast=fast, interval="50ms")
        print(f"peak RSS {peak_kib} KiB, and {plain_kib} KiB without libtier\n{said}", flush=True)
        self.assertEqual(found, due)
        self.assertLess(peak_kib, plain_kib, "the kernel saw no page leave")

    def write_lines(self, name, count, version=0):
        lines = (text(line + version * (line % 500 == 0), 400) + b"\n" for line in range(count))
        (self.directory / name).write_bytes(b"".join(lines))

    def test_sqlite(self):
        self.check("sqlite3", ":memory:", given=SQL.encode())

    def test_python(self):
        self.check(sys.executable, "-c", PYTHON)

    def test_sort(self):
        self.write_lines("input", 100_000)
        self.check("sort", "--parallel=2", "--buffer-size=200M", "--numeric-sort", "-r", "input")

    def test_xz(self):
        self.write_lines("input", 100_000)
        self.check("xz", "-T2", "-0", "--block-size=20MiB", "--stdout", "input", fast="28M")

    def test_git(self):
        self.need("git")
        variables = dict(os.environ, GIT_CONFIG_GLOBAL=os.devnull)
        subprocess.run([*GIT, "init", "-q"], cwd=self.directory, env=variables, check=True)
        for version in range(2):
            self.write_lines("file", 50_000, version)
            for words in (["add", "file"], ["commit", "-qm", "change"]):
                subprocess.run([*GIT, "-c", "core.compression=1", *words], cwd=self.directory,
                               env=variables, check=True)
        self.check("git", "diff", "HEAD~", "HEAD")

    def test_gcc(self):
        functions = (f"int f{n}(int *a) {{ return a[{n}] * {n} + (a[1] ? a[2] : {n}); }}\n"
                     for n in range(4000))
        self.check("gcc", "-xc", "-S", "-o-", "-", given="".join(functions).encode(), fast="24M")


if __name__ == "__main__":
    tiered.main()
