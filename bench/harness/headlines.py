"""The servers at a fixed rate, as the manual names them."""

from .process import PLAIN_MPROTECT, Json
from .results import Results
from .traffic import TRAFFIC

# Where a server gets each arm's mechanism. The first two are its defaults.
PLACES = {"mprotect": "on a host", PLAIN_MPROTECT: "in a container", "uffd": "with `engine=uffd`"}


def describe(row: Json) -> str:
    traffic = row["traffic"]
    work = TRAFFIC[row["case"].partition(":")[0]].title
    if traffic["rate"] and traffic["skew"]:
        work += f", Zipf {traffic['skew']:g}"
    if traffic["inserts"]:
        work += f", {traffic['inserts']:.0%} new keys"
    return work + ", a recorded trace" * bool(traffic.get("trace"))


def server_rows(results: Results, arm: str) -> list[Json]:
    """In the order in which the cases are defined."""
    return sorted(results.rows("busy", arm=arm) + results.rows("turnover", arm=arm),
                  key=lambda row: list(TRAFFIC).index(row["case"].partition(":")[0]))
