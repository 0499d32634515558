"""Commands: filters, compilers, sandboxes, debuggers and emulators."""

import hashlib
import os

from session import LINE, LINES, NOBODY, Skip, program

TEXT = "".join(f"{n * 7919 % LINES} {LINE}\n" for n in range(LINES)).encode()
SOURCE = """
#include <stdio.h>
#include <stdlib.h>
int main(void)
{
    unsigned long count = 3 << 20, sum = 0, *words = malloc(count * sizeof(*words));

    for (unsigned long at = 0; at < count; at++)
        words[at] = at % 1000;
    for (unsigned long at = 0; at < count; at++)
        sum += words[at];
    free(words);
    return printf("%lu\\n", sum) < 0;
}
"""


def digest(data):
    return data and hashlib.sha256(data).hexdigest()


def gathering(session, *command):
    """For a filter that keeps all its input before it writes."""
    process = session.start(*command)
    process.stdin.write(TEXT)
    process.stdin.flush()
    session.let_heap_shrink(process)
    return digest(session.finish(process))


def compiled(session, *flags):
    session.run("cc", *flags, session.write("sum.c", SOURCE), "-o", "sum", preload=False)
    return str(session.directory / "sum")


@program
def sort(session):
    return gathering(session, "sort", "--parallel=2", "-S", "200M")


@program
def jq(session):
    return gathering(session, "jq", "-Rn", "[inputs] | sort | .[:99]")


@program
def xz(session):
    return digest(session.run("xz", "-0", "-T2", data=TEXT[:1 << 20]))


@program
def zstd(session):
    return digest(session.run("zstd", "-T2", data=TEXT[:1 << 22]))


@program
def openssl(session):
    return session.run("openssl", "dgst", "-sha512", data=TEXT[:1 << 22])


@program
def bc(session):
    return session.run("bc", "-l", data=b"scale=400; 4*a(1)\n")


@program
def file(session):
    return session.run("file", "-b", "/bin/sh", "-", data=TEXT[:4096])


@program
def man(session):
    """Its helpers run under a seccomp filter."""
    return digest(session.run("man", "-l", session.write("page.1", f".TH A 1\n.SH B\n{LINE}\n")))


@program
def git(session):
    session.write("text", TEXT[:1 << 20].decode())
    return session.run("sh", "-c", "git init -q r; cp text r; cd r; git add text; git gc -q;"
                       " git write-tree")


@program
def gcc(session):
    return digest(session.run("gcc", "-O2", "-S", "-xc", "-", "-o", "-", data=SOURCE.encode()))


@program(quick=True)
def setpriv(session):
    session.need_root()
    return session.run("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", "id")


def need_namespaces(session):
    if session.start("unshare", "-Urm", "true", preload=False).wait():
        raise Skip("this user may not make namespaces")


@program
def unshare(session):
    need_namespaces(session)
    return session.run("unshare", "-Urmpf", "sh", "-c", "id -u; echo $$")


@program
def bubblewrap(session):
    need_namespaces(session)
    return session.run("setpriv", "--inh-caps=-all", "--ambient-caps=-all", "bwrap", "--bind", "/",
                       "/", "--unshare-user", "--unshare-pid", compiled(session))


@program
def strace(session):
    return session.run("strace", "-f", "-o", os.devnull, compiled(session))


@program
def gdb(session):
    return session.run("gdb", "-nx", "-batch", "-ex", "list main", "-ex", "info line main",
                       compiled(session, "-g")).count(b"words")


@program(quick=True, warning="Valgrind")
def valgrind(session):
    return session.run("valgrind", "-q", "--tool=none", compiled(session))


@program(quick=True, warning="emulator")
def qemu(session):
    return session.run(f"qemu-{os.uname().machine}", compiled(session))


def sanitized(session, kind):
    """gcc 12's runtimes need a fixed layout of the address space."""
    return session.run("setarch", "-R", compiled(session, f"-fsanitize={kind}"))


@program(quick=True, warning="sanitizer")
def asan(session):
    session.variables.append("ASAN_OPTIONS=detect_leaks=0")
    return sanitized(session, "address")


@program(quick=True, warning="sanitizer")
def tsan(session):
    return sanitized(session, "thread")


@program(quick=True)
def ubsan(session):
    return sanitized(session, "undefined")
