"""Runs a shell script in a QEMU guest that has a second, CPU-less NUMA node.

    outcome = Guest(fetch_kernel("6.12"), files=[Path("/usr/bin/redis-server")], zram=True).run(
        "redis-server --version")

The guest has busybox, cgroup2 with the memory controller at /sys/fs/cgroup, and the given files
and their shared libraries, each at the path that it has here. The script runs as root in /tmp.
Placement and byte counts in the guest are real. Times are not: the processor is emulated.

    python3 tests/guest/guest.py SERIES SCRIPT [FILE]...
"""

import fcntl
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

QEMU = "qemu-system-x86_64"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "libtier" / "kernels"
TOOL_PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
EXIT_SKIP = 77

# Five-level paging and `rep movsb` are slow to emulate, so the guest is told that it lacks them.
CPU = "max,la57=off,erms=off"

# A busy host upsets the kernel's check of its timer. KASLR would vary the layout of the nodes.
KERNEL_ARGUMENTS = ("console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off "
                    "cryptomgr.notests nokaslr")

# zram finds its allocator and its codecs by name, so they are not all among its dependencies.
ZRAM_MODULES = ["zsmalloc", "lz4", "zstd", "zram"]
NFS_MODULES = ["nfsv3"]

# The first serial port is the kernel's console, the second the script's output, and the third
# takes its exit status.
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/usr/bin:/bin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /dev/shm
ln -s /proc/self/fd /dev/fd
chmod 755 /
chmod 1777 /tmp /dev/shm
ip link set lo up
for module in /modules/*; do
    [ ! -f "$module" ] || insmod "$module"
done
cd /tmp
exec 3>/dev/ttyS1 4>/dev/ttyS2
sh /script </dev/null >&3 2>&3 3>&- 4>&-
echo $? >&4
# Changing a port's settings waits for its output to drain.
stty -F /dev/ttyS1 sane
stty -F /dev/ttyS2 sane
reboot -f
"""


class Unavailable(Exception):
    """This machine lacks something that a guest needs."""


@dataclass(frozen=True)
class Kernel:
    release: str
    image: Path
    zram_modules: list[Path]  # in the order to load them
    nfs_modules: list[Path]


@dataclass(frozen=True)
class Outcome:
    status: int | None  # None if the script did not finish
    output: str
    console: str


def tool(name: str, package: str) -> str:
    path = shutil.which(name, path=TOOL_PATH)
    if not path:
        raise Unavailable(f"{name} is missing; it is in the package {package}")
    return path


def output_of(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        raise Unavailable(f"{' '.join(map(str, command))} failed: {done.stderr.strip()}")
    return done.stdout


def newest(series: str, names: str) -> str | None:
    pattern = rf"\b({re.escape(series)}\.\d\S*-cloud-amd64)(?:\s|$)"
    releases: list[str] = re.findall(pattern, names)
    releases.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    return releases[-1] if releases else None


def download(release: str, home: Path) -> None:
    """Keeps the image and the modules that guests load, and installs nothing."""
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        work = Path(name)
        output_of("apt-get", "download", f"linux-image-{release}", cwd=work)
        output_of("dpkg-deb", "-x", next(work.glob("*.deb")), work)
        output_of(tool("depmod", "kmod"), "-b", work, release)
        kept = work / "kept"
        for directory, modules in [(kept, ZRAM_MODULES), (kept / "nfs", NFS_MODULES)]:
            needed = output_of(tool("modprobe", "kmod"), "-d", work, "-S", release,
                               "--show-depends", "--all", *modules)
            directory.mkdir()
            for order, path in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", needed, re.M))):
                shutil.copy(path, directory / f"{order:02}-{Path(path).name}")
        (work / "boot" / f"vmlinuz-{release}").rename(kept / "vmlinuz")
        kept.rename(home / release)


def fetch_kernel(series: str) -> Kernel:
    """Debian's cloud kernel of a series such as "6.1": from the cache, or else apt's newest.

    An exact release, such as "6.1.0-47" or "6.12.117+deb12", is kept apart from those.
    """
    exact = series.count(".") > 1
    home = CACHE / "exact" if exact else CACHE
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Unavailable(f"kernels cannot be kept: {error}; set XDG_CACHE_HOME") from error
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        release = f"{series}-cloud-amd64" if exact else newest(series, " ".join(os.listdir(home)))
        if not release:
            release = newest(series, output_of(tool("apt-cache", "apt"), "pkgnames",
                                               f"linux-image-{series}."))
            if not release:
                raise Unavailable(f"apt knows no linux-image-{series}.*-cloud-amd64")
        if not (home / release).exists():
            download(release, home)
    kept = home / release
    return Kernel(release, kept / "vmlinuz", sorted(kept.glob("*.ko*")),
                  sorted(kept.glob("nfs/*.ko*")))


def libraries_of(file: Path) -> list[Path]:
    listing = subprocess.run(["ldd", file], capture_output=True, text=True, check=False).stdout
    return [Path(path) for path in re.findall(r"(/.*) \(0x", listing)]


@dataclass(frozen=True)
class Guest:
    kernel: Kernel
    files: Sequence[Path] = ()
    fast_mib: int = 1024  # node 0, with all CPUs
    slow_mib: int = 1024  # node 1; 0 for a machine with one node
    zram: bool = False
    nfs: bool = False
    cpus: int = 2
    disks: Sequence[Path] = ()  # raw images, which become /dev/nvme0n*, in any order

    def _pack(self, script: str, root: Path, archive: Path) -> None:
        def add(source: Path, name: Path) -> None:
            target = root / os.path.abspath(name).lstrip("/")
            target.parent.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                target.symlink_to(source.resolve(strict=True))

        for directory in ["dev", "etc", "proc", "sys", "tmp"]:
            (root / directory).mkdir(parents=True)
        (root / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:\n")
        (root / "script").write_text(script)
        (root / "init").write_text(INIT)
        (root / "init").chmod(0o755)
        busybox = Path(tool("busybox", "busybox-static"))
        add(busybox, Path("/bin/busybox"))
        for file in [busybox, *self.files]:
            for needed in [file, *libraries_of(file)]:
                add(needed, needed)
        for module in self.kernel.zram_modules if self.zram else []:
            add(module, Path("/modules") / module.name)
        for module in self.kernel.nfs_modules if self.nfs else []:
            add(module, Path("/modules") / f"nfs-{module.name}")
        names = b"\0".join(bytes(path.relative_to(root)) for path in sorted(root.rglob("*")))
        subprocess.run([tool("cpio", "cpio"), "--create", "--format=newc", "--null", "--quiet",
                        "--dereference", "--owner=0:0", "-O", archive],
                       input=names + b"\0", cwd=root, check=True)

    def _command(self) -> list[str]:
        command = [
            tool(QEMU, "qemu-system-x86"), "-accel", "tcg", "-cpu", CPU, "-smp", str(self.cpus),
            "-m", str(self.fast_mib + self.slow_mib), "-nodefaults", "-display", "none",
            "-nic", "none", "-no-reboot", "-kernel", str(self.kernel.image), "-initrd", "initrd",
            "-append", KERNEL_ARGUMENTS,
            "-serial", "file:console", "-serial", "file:output", "-serial", "file:status"]
        if self.slow_mib:
            command += ["-object", f"memory-backend-ram,id=fast,size={self.fast_mib}M",
                        "-object", f"memory-backend-ram,id=slow,size={self.slow_mib}M",
                        "-numa", f"node,nodeid=0,cpus=0-{self.cpus - 1},memdev=fast",
                        "-numa", "node,nodeid=1,memdev=slow"]
        if self.disks:
            command += ["-device", "nvme,serial=tier"]
        for number, disk in enumerate(self.disks, 1):
            command += ["-drive", f"file={disk},if=none,id=disk{number},format=raw,cache=unsafe",
                        "-device", f"nvme-ns,drive=disk{number},nsid={number}"]
        return command

    def run(self, script: str, timeout_s: float = 300) -> Outcome:
        command = self._command()
        with tempfile.TemporaryDirectory() as name:
            work = Path(name)
            self._pack(script, work / "root", work / "initrd")
            try:
                subprocess.run(command, cwd=work, stdin=subprocess.DEVNULL, timeout=timeout_s,
                               check=True)
            except subprocess.TimeoutExpired:
                pass
            status, output, console = ((work / port).read_text(errors="replace")
                                       for port in ["status", "output", "console"])
        return Outcome(int(status) if status.strip() else None, output, console)


def main() -> int:
    if len(sys.argv) < 3:
        sys.exit("usage: guest.py SERIES SCRIPT [FILE]...")
    try:
        guest = Guest(fetch_kernel(sys.argv[1]), [Path(name) for name in sys.argv[3:]], zram=True)
        outcome = guest.run(sys.argv[2])
    except Unavailable as reason:
        print(f"no guest: {reason}", file=sys.stderr)
        return EXIT_SKIP
    print(outcome.output, end="")
    if outcome.status is None:
        sys.exit(f"The script did not finish. The kernel said:\n{outcome.console}")
    return outcome.status


if __name__ == "__main__":
    sys.exit(main())
