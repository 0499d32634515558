"""AMP against its three fixed policies, on huge pages, with half of the memory fast."""

from contextlib import ExitStack

from ..context import Context
from ..process import Json
from ..slow_memory import OPTANE
from . import programs
from .contest import Contest

PAPER = "AMP"
BASELINE = "amp"
FIXED = ["lru", "lfu", "random"]

# The paper's three synthetic programs, as patterns of bench/programs/placement.c.
PATTERNS = {"favours LRU": "lru-favor", "favours LFU": "lfu-favor", "favours random": "uniform"}
MIB = 128
MEASURED_S = 4

# A working set of the first lasts for ten epochs. The second moves on in each.
CYCLES_S = {"lru-favor": 4, "lfu-favor": 1.6, "uniform": 1}


def measure(contest: Contest, title: str) -> None:
    def huge_share(name: str, _: object) -> Json:
        return {"huge_ratio": contest.arms[name].huge_bytes() / contest.arms[name].memory_bytes()}

    cycle_ms = round(contest.context.time * CYCLES_S[PATTERNS[title]] * 1000)
    programs.enter_loads(contest, [BASELINE, *FIXED, "auto"], MIB, 2, PATTERNS[title],
                         commands=["huge", f"cycle {cycle_ms}"])
    contest.play(title, MEASURED_S, programs.run_for)
    contest.measure(title, BASELINE, MEASURED_S, programs.run_for, huge_share)


def run(context: Context) -> None:
    for title in PATTERNS:
        with ExitStack() as stack:
            measure(Contest(context, stack, PAPER, OPTANE), title)
