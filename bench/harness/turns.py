"""Comparison in many short turns, so that the machine's drift falls on every arm alike."""

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from .process import Json, Process

TURN_MS = 50
RESAMPLES = 400

Arm = TypeVar("Arm", bound=Process)


def take_turns(arms: Mapping[str, Arm], rounds: Iterable[int],
               work: Callable[[Arm, int], Json]) -> dict[str, list[Json]]:
    """In each round every arm does `work` alone, in a new order. Leaves them all stopped.

    `work` is given the arm and the round, and returns at least `operations` and `ns`.
    """
    shuffler = random.Random(1)
    turns: dict[str, list[Json]] = {name: [] for name in arms}
    for arm in arms.values():
        arm.stop()
    for number in rounds:
        for name in shuffler.sample(list(arms), len(arms)):
            with arms[name].turn() as arm:
                turns[name].append(work(arm, number))
    return turns


def rate(turns: Sequence[Json]) -> float:
    """Per second. From the sums: a median would hide what a pass costs once a second."""
    return float(sum(turn["operations"] for turn in turns) * 1e9
                 / sum(turn["ns"] for turn in turns))


def compare(turns: Sequence[Json], baseline: Sequence[Json]) -> Json:
    """The ratio of the rates, with a 95% bootstrap interval over the rounds."""
    sampler = random.Random(1)
    pairs = list(zip(turns, baseline))
    draws = (sampler.choices(pairs, k=len(pairs)) for _ in range(RESAMPLES))
    ratios = sorted(rate([a for a, _ in draw]) / rate([b for _, b in draw]) for draw in draws)
    return {"per_second": rate(turns), "speed_ratio": rate(turns) / rate(baseline),
            "speed_interval": [ratios[RESAMPLES // 40], ratios[-1 - RESAMPLES // 40]]}


def latency(process: Process) -> Json:
    """Percentiles of what a program has timed since it was last asked."""
    with process.turn():
        return process.ask("latency")
