"""The systemd drop-ins against Debian's units, which kill a service for one stray system call."""

import re
import shutil
from pathlib import Path

from common import SOURCE, Case, main, run

# The wrappers, and these calls of the core's, only pass on or follow what the program does itself.
OTHER_DIRECTORIES = {"interpose", "cli"}
PASSED_ON = {"pkey_mprotect", "mseal", "capset", "setgroups", "setresgid", "setresuid",
             "sched_setscheduler"}


def expanded(words):
    calls = set()
    for word in words:
        if word.startswith("@"):
            listing = run("systemd-analyze", "syscall-filter", word).stdout
            calls |= expanded(re.findall(r"^ +([@\w-]+)$", listing, re.MULTILINE))
        else:
            calls.add(word)
    return calls


class Units(Case):
    def check(self, service, *more):
        unit = Path(f"/lib/systemd/system/{service}.service")
        if not unit.exists() or not shutil.which("systemd-analyze"):
            self.skipTest(f"this needs systemd and {unit}")
        text = unit.read_text() + "".join(
            (SOURCE / f"examples/systemd/{name}.conf").read_text() for name in (service, *more))
        whole = self.scratch() / unit.name
        whole.write_text(text)
        self.assertNotIn(str(whole), run("systemd-analyze", "verify", "--man=no", whole).stderr)

        ours = {name for path in SOURCE.glob("libtier/**/*.c")
                if path.parent.name not in OTHER_DIRECTORIES
                for name in re.findall(r"\bSYS_([a-z]\w*)", path.read_text())}
        filters = re.findall(r"^SystemCallFilter=(~?)(.*)", text, re.MULTILINE)
        allowed = set() if filters and not filters[0][0] else set(ours)
        for denies, words in filters:
            calls = expanded(words.split())
            allowed = allowed - calls if denies else allowed | calls
        self.assertIn("madvise", ours)
        self.assertEqual(ours - allowed - PASSED_ON, set())

    def test_redis(self):
        self.check("redis-server", "system-calls")

    def test_no_allow_list_is_begun_in_a_unit_that_has_none(self):
        for service in "redis-server", "memcached":
            text = (SOURCE / f"examples/systemd/{service}.conf").read_text()
            self.assertNotRegex(text, r"(?m)^(SystemCallFilter|DeviceAllow)=")

    def test_memcached(self):
        self.check("memcached")


if __name__ == "__main__":
    main()
