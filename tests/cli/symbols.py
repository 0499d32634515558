"""The libraries export what the map says, wrappers of other libraries' names, and nothing else."""

import re

from common import BUILD, SOURCE, Case, main, run

SHARED = BUILD / "libtier/libtier.so"
WRAPPED_LIBRARIES = ["libc.so.6", "libjemalloc.so", "libaio.so", "libstdc++.so"]
WRAPPED_FAMILIES = ("io_uring_", "ibv_", "mseal", "sched_setattr")  # may be missing or older here
SAME_IN_EVERY_VERSION = {"memcpy"}  # the wrapper is memmove, as the old version is
# The first three only leave a block on the plain heap. libtier starts threads with __clone. The
# names that begin with __libc_ are there for programs that want glibc's own allocator.
UNWRAPPED_ALIASES = {"__asprintf", "__strdup", "__strndup", "__clone"}
HOOKS = {"__asan_default_options"}
LOADER_ONLY = {"pthread_atfork@TIER_0.1"}  # see weak_atfork.c


def defined(*arguments):
    rows = [line.split() for line in run("nm", "--defined-only", *arguments).stdout.splitlines()]
    return {row[2] for row in rows if len(row) == 3 and row[1] != "A"}


def unversioned(names):
    return {name.partition("@")[0] for name in names}


def mapped():
    text = re.sub(r"/\*.*?\*/", "", (SOURCE / "libtier/libtier.map").read_text(), flags=re.DOTALL)
    return {f"{name}@@{node}" for node, body in re.findall(r"(TIER\S+) \{(.*?)\}", text, re.S)
            for name in re.findall(r"(\w+);", body.partition("local:")[0])}


def functions_of_libc():
    """Maps each name@version to its address."""
    path = run("cc", "-print-file-name=libc.so.6").stdout.strip()
    rows = [line.split() for line in run("nm", "-D", "--defined-only", path).stdout.splitlines()]
    return {name: address for address, kind, name in rows
            if kind in "TWi" and "@GLIBC_2" in name}


class Symbols(Case):
    def test_each_version_of_a_wrapped_name_reaches_its_own_function(self):
        ours, libc = defined("-D", SHARED) - LOADER_ONLY, functions_of_libc()
        for name in unversioned(ours) & unversioned(libc) - SAME_IN_EVERY_VERSION:
            versions = {symbol for symbol in libc if symbol.startswith(name + "@")}
            if name in ours:
                self.assertEqual(len({libc[symbol] for symbol in versions}), 1, versions)
            else:
                self.assertLessEqual(versions, ours)

    def test_other_names_of_a_wrapped_function_are_wrapped(self):
        ours, libc = unversioned(defined("-D", SHARED)), functions_of_libc()
        wrapped = {address for symbol, address in libc.items() if unversioned([symbol]) <= ours}
        aliases = unversioned(symbol for symbol, address in libc.items() if address in wrapped)
        self.assertEqual({name for name in aliases - ours if not name.startswith("__libc_")},
                         UNWRAPPED_ALIASES)

    def test_versioned_names_are_the_map(self):
        self.assertEqual({name for name in defined("-D", SHARED) if "@TIER" in name},
                         mapped() | LOADER_ONLY)
        self.assertIn("[libtier.so.0]", run("readelf", "-d", SHARED).stdout)

    def test_header_and_manual_are_the_map(self):
        for path in ["include/tier.h", "docs/api.md"]:
            declared = re.findall(r"^\w[\w *]*\b(tier_\w+)\(", (SOURCE / path).read_text(), re.M)
            self.assertEqual(set(declared), unversioned(mapped()), path)

    def test_the_rest_are_wrappers(self):
        rest = unversioned(defined("-D", SHARED) - mapped() - LOADER_ONLY) - HOOKS
        self.assertLessEqual({"malloc", "mmap", "read"}, rest)
        for library in WRAPPED_LIBRARIES:
            path = run("cc", f"-print-file-name={library}").stdout.strip()
            rest -= unversioned(defined("-D", path))
        self.assertEqual([name for name in rest if not name.startswith(WRAPPED_FAMILIES)], [])

    def test_the_archive_has_the_same(self):
        self.assertEqual(defined("--extern-only", BUILD / "libtier/libtier.a"),
                         unversioned(defined("-D", SHARED) - LOADER_ONLY))

    def test_wrappers_stand_in_for_versioned_references(self):
        done = run(BUILD / "tests/cli/holder", "1",
                   env={"LD_PRELOAD": str(SHARED), "LD_DEBUG": "bindings"})
        self.assertRegex(done.stderr, r"holder \[0\] to \S*libtier\S* .*`malloc' \[GLIBC_")


if __name__ == "__main__":
    main()
