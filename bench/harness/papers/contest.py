"""One experiment: the same program under several policies, in turns, each on its own slow tier."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from .. import slow_memory
from ..context import Context, counters
from ..process import Failure, Json, Process, Settings
from ..servers import Server
from ..slow_memory import Device, SlowMemory
from ..turns import compare, take_turns

# Sizes are scaled down, so passes come sooner too.
INTERVAL = "100ms"
TURN_MS = 250

FIRST_TOUCH, ALL_FAST = "first touch", "all fast"

COUNTED = ["faults", "promotions", "demotions", "shadow_demotions", "tx_commits", "tx_aborts"]

# Starts the program with these settings and these variables.
Starter = Callable[[Settings | None, Mapping[str, str]], Process]


@dataclass
class Contest:
    context: Context
    stack: ExitStack
    paper: str
    device: Device
    arms: dict[str, Process] = field(default_factory=dict)
    memories: dict[str, SlowMemory] = field(default_factory=dict)

    def enter(self, name: str, start: Starter, settings: Settings | None,
              tiers: Sequence[str] = ("ram", "ram"), slow_tiers: Sequence[int] = (1,),
              through_libc: bool = False) -> Process:
        """Adds an arm, and leaves it running.

        As in the kernel, a fault is served by the thread that makes it, unless only the `uffd`
        engine was asked for.
        """
        memory = self.memories[name] = SlowMemory(self.context.build, self.context.slow_node,
                                                  self.stack, self.device, slow_tiers)
        if settings is None:
            process = start(None, {})
        else:
            usual = self.context.settings(self.context.engines[-1], tiers=memory.tiers(tiers))
            process = start({"interval": INTERVAL, **usual, **settings},
                            memory.variables(through_libc))
        self.arms[name] = self.stack.enter_context(process)
        return process

    def enter_policies(self, policies: Sequence[str], fast_mib: int, start: Starter,
                       fill: Callable[[Process, str], object], through_libc: bool = False,
                       **more: str) -> None:
        """Every arm is filled by first touch, and only then gets its policy."""
        for name in policies:
            fast = "none" if name == ALL_FAST else f"{fast_mib}M"
            process = self.enter(name, start, {"policy": "static", "fast": fast, **more},
                                 through_libc=through_libc)
            fill(process, name)
            if name not in (FIRST_TOUCH, ALL_FAST):
                process.tier("set", f"policy={name}")
            process.stop()

    def _tally(self, name: str) -> Json:
        with self.arms[name].turn() as arm:
            stat = counters(arm)
        return ({counter: stat.get(counter, 0) for counter in COUNTED}
                | self.memories[name].counts() | {"own_cpu_ns": self.arms[name].own_cpu_ns()})

    def play(self, title: str, seconds: float,
             work: Callable[[Process, int], Json]) -> dict[str, list[Json]]:
        """Gives each arm that long in all. `work` is told the length of a turn."""
        rounds = self.context.timed(round(seconds * 1000 / TURN_MS))
        return take_turns(self.arms, self.context.progress.steps(rounds, title),
                          lambda arm, _: work(arm, TURN_MS))

    def measure(self, experiment: str, baseline: str, seconds: float,
                work: Callable[[Process, int], Json],
                more: Callable[[str, dict[str, list[Json]]], Json] = lambda *_: {}) -> None:
        """Records each arm's speed over the baseline's, and what libtier did meanwhile."""
        before = {name: self._tally(name) for name in self.arms}
        turns = self.play(experiment, seconds, work)
        if len({turn.get("checksum") for own in turns.values() for turn in own}) > 1:
            raise Failure(f"{experiment}: the answers differ")
        counts = {name: {key: count - before[name][key] for key, count in self._tally(name).items()}
                  for name in self.arms}
        own_ns = {name: done["own_cpu_ns"] / sum(turn["operations"] for turn in turns[name])
                  for name, done in counts.items()}
        for name, done in counts.items():
            row = compare(turns[name], turns[baseline]) | done | more(name, turns)
            # With a client at work too, libtier's threads may have no core of their own.
            if isinstance(self.arms[name], Server):
                row["own_ratio"] = own_ns[baseline] / own_ns[name]
            row["seconds"] = sum(turn["ns"] for turn in turns[name]) / 1e9
            if done["misses"]:
                row["fast_ratio"] = 1 - done["slow_misses"] / done["misses"]
            self.record(experiment, name, row)

    def record(self, experiment: str, arm: str, row: Json) -> None:
        self.context.record("papers", {"paper": self.paper, "experiment": experiment, "arm": arm},
                            row | {"memory": slow_memory.describe(self.context, self.device)})
