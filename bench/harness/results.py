"""The JSON file of results. It is saved after every row, and a later run replaces only its rows."""

import fcntl
import json
import os
import platform
from pathlib import Path

from .process import PAGE_BYTES, Json


def describe_machine() -> str:
    models = [line.split(":")[1].strip() for line in Path("/proc/cpuinfo").read_text().splitlines()
              if line.startswith("model name")]
    nodes = len(list(Path("/sys/devices/system/node").glob("node[0-9]*"))) or 1
    gib = os.sysconf("SC_PHYS_PAGES") * PAGE_BYTES / (1 << 30)
    return (f"{len(os.sched_getaffinity(0))} CPUs of {models[0]}, {gib:.0f} GiB on {nodes} NUMA "
            f"node{'s' if nodes > 1 else ''}, Linux {platform.release().split('-')[0]}")


class Results:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.data = self._read()

    def _read(self) -> Json:
        return dict(json.loads(self.path.read_text())) if self.path.exists() else {"sections": {}}

    def put(self, section: str, labels: Json, values: Json) -> None:
        """`labels` tell the row from the others of its section. Runs may share the file."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self.data = self._read() | {"machine": describe_machine()}
            rows = self.data["sections"].setdefault(section, {})
            rows[" ".join(map(str, labels.values()))] = labels | values
            partial = self.path.with_suffix(".partial")
            partial.write_text(json.dumps(self.data, indent=1) + "\n")
            partial.replace(self.path)

    def rows(self, section: str, **labels: object) -> list[Json]:
        return [row for row in self.data["sections"].get(section, {}).values()
                if all(row.get(name) == value for name, value in labels.items())]
