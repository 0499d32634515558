"""Runs guest_file.sh in a guest with two ext4 disks, a large one and a small one.

    guest_file.py BUILD_DIRECTORY SERIES ENGINE [TEXT]

With TEXT, only the checks whose command holds it are run.
"""

import random
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
GUEST = HERE.parent / "guest"
sys.path.insert(0, str(GUEST))

from guest import EXIT_SKIP, Guest, Unavailable, fetch_kernel, tool  # noqa: E402

DISK_MIB = {"large": 1024, "small": 16}
RECORDS, RECORD_BYTES = 256, 4080
TIMEOUT_S = 1000


@dataclass(frozen=True)
class GuestWithDisks(Guest):
    disks: Sequence[Path] = ()  # the namespaces of one NVMe drive, from /dev/nvme0n1 on

    def _command(self) -> list[str]:
        command = super()._command() + ["-device", "nvme,serial=tier"]
        for number, disk in enumerate(self.disks, 1):
            command += ["-drive", f"file={disk},if=none,id=disk{number},format=raw,cache=unsafe",
                        "-device", f"nvme-ns,drive=disk{number},nsid={number}"]
        return command


def make_disk(image: Path, mib: int) -> Path:
    subprocess.run([tool("mkfs.ext4", "e2fsprogs"), "-q", "-b", "4096", "-m", "0", image,
                    f"{mib}M"], stdout=subprocess.DEVNULL, check=True)
    return image


def write_random_records(path: Path) -> Path:
    """No codec can shorten these, as if the client had compressed its values."""
    source = random.Random(1)
    letters = range(ord(" "), 256)
    path.write_bytes(b"".join(bytes(source.choices(letters, k=RECORD_BYTES)) + b"\n"
                              for _ in range(RECORDS)))
    return path


def main() -> int:
    build, series, engine = Path(sys.argv[1]).resolve(), sys.argv[2], sys.argv[3]
    library = build / "libtier/libtier.so"
    try:
        with tempfile.TemporaryDirectory() as name:
            tool("qemu-system-x86_64", "qemu-system-x86")
            kernel = fetch_kernel(series)
            records = write_random_records(Path(name) / "records")
            variables = {"BUILD": build, "TIER_ENGINE": engine, "ONLY": "".join(sys.argv[4:]),
                         "RECORDS": records, "LIBTIER": library}
            script = [f"export {key}={shlex.quote(str(value))}" for key, value in variables.items()]
            script += [(GUEST / "checks.sh").read_text(), (HERE / "guest_file.sh").read_text(),
                       "finish"]
            files = [records, library, build / "bench/programs/load",
                     Path(tool("redis-server", "redis-server")),
                     Path(tool("redis-cli", "redis-tools"))]
            disks = [make_disk(Path(name) / disk, mib) for disk, mib in DISK_MIB.items()]
            guest = GuestWithDisks(kernel, files, fast_mib=512, slow_mib=0, disks=disks)
            outcome = guest.run("\n".join(script), TIMEOUT_S)
    except Unavailable as reason:
        print(f"skipped: {reason}")
        return EXIT_SKIP
    print(kernel.release, outcome.output, sep="\n")
    if outcome.status != 0:
        print("The kernel's last words:", *outcome.console.splitlines()[-30:], sep="\n")
    return 1 if outcome.status is None else outcome.status


if __name__ == "__main__":
    sys.exit(main())
