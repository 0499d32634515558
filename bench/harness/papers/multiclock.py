"""MULTI-CLOCK against static tiering: Memcached under YCSB, and graph kernels."""

from contextlib import ExitStack

from ..context import Context
from ..process import Json, Process
from ..slow_memory import OPTANE
from . import programs
from .contest import ALL_FAST, FIRST_TOUCH, Contest

PAPER = "MULTI-CLOCK"
POLICIES = [FIRST_TOUCH, "multiclock", "auto", ALL_FAST]

# The paper's machine has 192 GB of DRAM in 704.
FAST_SHARE = 0.27

# In the paper's order, on the same servers. The last one adds keys.
WORKLOADS = "abcfwd"


def ycsb(contest: Contest, letter: str) -> None:
    def work(arm: Process, milliseconds: int) -> Json:
        return programs.server_of(arm).run(f"ycsb-{letter}", milliseconds)

    title = f"Memcached, YCSB-{letter.upper()}"
    if letter == WORKLOADS[0]:
        contest.play(title, 5, work)
    contest.measure(title, FIRST_TOUCH, 4, work)


def run(context: Context) -> None:
    with ExitStack() as stack:
        contest = Contest(context, stack, PAPER, OPTANE)
        programs.enter_ycsb(contest, "memcached", POLICIES, FAST_SHARE)
        for letter in WORKLOADS:
            ycsb(contest, letter)
        programs.verify_servers(contest)
    for kernel, title in programs.GRAPH_TITLES.items():
        with ExitStack() as stack:
            contest = Contest(context, stack, PAPER, OPTANE)
            programs.enter_graph(contest, kernel, POLICIES, FAST_SHARE)
            contest.play(title, 2, programs.run_for)
            contest.measure(title, FIRST_TOUCH, 3, programs.run_for)
