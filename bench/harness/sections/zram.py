"""What the kernel's zram needs for the heap of the `idle` section's Redis, measured in a guest."""

import tempfile
from array import array
from pathlib import Path

from guest import Guest, Unavailable, fetch_kernel

from ..context import Context
from ..process import MIB, PAGE_BYTES, Failure, Process
from ..servers import Server
from .idle import KEYS, load

CODECS = ["lz4", "zstd"]
KERNEL_SERIES = "6.12"
TIMEOUT_S = 900

# The top bits of an entry of pagemap: present, not swapped, and not of a file.
KIND_SHIFT, PRESENT_ANONYMOUS = 61, 0b100

# The third number of mm_stat is all the memory that the device holds, its pool's waste included.
SCRIPT = """
set -e
measure() {{
    device=zram$(cat /sys/class/zram-control/hot_add)
    echo $1 >/sys/block/$device/comp_algorithm
    echo {heap_bytes} >/sys/block/$device/disksize
    dd if={heap} of=/dev/$device bs=1M conv=fsync 2>/dev/null
    echo 1 >/sys/block/$device/compact
    echo $1 $(cat /sys/block/$device/mm_stat)
}}
for codec in {codecs}; do
    measure $codec &
done
wait
"""


def dump_heap(process: Process, path: Path) -> int:
    """Writes every anonymous page that is resident. Returns their size."""
    proc = Path(f"/proc/{process.child.pid}")
    with (path.open("wb") as dump, (proc / "mem").open("rb", buffering=0) as memory,
          (proc / "pagemap").open("rb", buffering=0) as pagemap):
        for line in (proc / "maps").read_text().splitlines():
            addresses, permissions = line.split()[:2]
            if permissions != "rw-p":
                continue
            first, end = (int(address, 16) // PAGE_BYTES for address in addresses.split("-"))
            pagemap.seek(first * 8)
            for page, entry in enumerate(array("Q", pagemap.read((end - first) * 8)), first):
                if entry >> KIND_SHIFT == PRESENT_ANONYMOUS:
                    memory.seek(page * PAGE_BYTES)
                    dump.write(memory.read(PAGE_BYTES))
        return dump.tell()


def run(context: Context) -> None:
    keys = context.sized(KEYS)
    with tempfile.TemporaryDirectory(prefix="libtier-") as directory:
        heap = Path(directory) / "heap"
        with Server(context.build, "redis") as server:
            load(context, server, keys)
            heap_bytes = dump_heap(server, heap)

        context.progress.say(f"  compressing {heap_bytes // MIB} MiB in an emulated guest")
        try:
            kernel = fetch_kernel(KERNEL_SERIES)
            guest = Guest(kernel, [heap], fast_mib=512 + 5 * heap_bytes // MIB, slow_mib=0,
                          zram=True)
            outcome = guest.run(SCRIPT.format(heap=heap, heap_bytes=heap_bytes,
                                              codecs=" ".join(CODECS)), TIMEOUT_S)
        except Unavailable as reason:
            raise Failure(f"no guest: {reason}") from reason

    stats = {words[0]: words[1:] for words in map(str.split, outcome.output.splitlines()) if words}
    for codec in CODECS:
        if stats.get(codec, [])[:1] != [str(heap_bytes)]:
            raise Failure(f"zram did not take the heap: {outcome.output or outcome.console}")
        zram_bytes = int(stats[codec][2])
        context.record("zram", {"codec": codec}, {
            "kernel": kernel.release, "keys": keys, "heap_bytes": heap_bytes,
            "zram_bytes": zram_bytes, "compression_ratio": heap_bytes / zram_bytes})
