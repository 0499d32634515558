"""Lowering `alpha` lowers a real Redis's memory step by step."""

import os
import sys
import time
from pathlib import Path

from harness.process import Build
from harness.servers import Server

KEYS = 60_000
ALPHAS = ["1", "0.7", "0.4", "0"]

# Two of the model's windows in which hardly a page moved.
CALM_PASSES = 9
CALM_PAGES = 256
MAX_PASSES = 600


def settle(server: Server, alpha: str) -> None:
    """No page moves while the first dictionary is trained, however many passes that takes."""
    first = calm = now = server.stat()
    server.tier("set", f"alpha={alpha}")
    while now["passes"] < calm["passes"] + CALM_PASSES or (alpha != "1" and calm is first):
        assert now["passes"] < first["passes"] + MAX_PASSES, "the placement does not settle"
        time.sleep(0.05)
        now = server.stat()
        if abs(now["tiers"][0]["pages"] - calm["tiers"][0]["pages"]) + abs(
                now["tiers"][2]["pages"] - calm["tiers"][2]["pages"]) > CALM_PAGES:
            calm = now


def main() -> int:
    engine = os.environ["TIER_ENGINE"]
    settings = {"engine": engine, "policy": "analytical", "alpha": "1", "interval": "100ms"}
    build = Build(Path(os.environ["BUILD_DIR"]))

    with Server(build, "redis", settings) as server:
        server.load(KEYS)
        sizes = []
        for alpha in ALPHAS:
            settle(server, alpha)
            sizes.append(server.memory_bytes())
            print(f"alpha {alpha}: {sizes[-1] >> 20} MiB resident")
        server.verify()
    assert all(before > after for before, after in zip(sizes, sizes[1:])), sizes
    return 0


if __name__ == "__main__":
    sys.exit(main())
