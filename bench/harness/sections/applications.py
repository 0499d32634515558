"""Unchanged batch programs, run to the end in turns. Each must give the untiered run's answer."""

import json
import math
import os
import re
import select
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import mean

from ..arms import PLAIN
from ..context import Context
from ..process import TIMEOUT_S, Failure, Json, Process

TURN_S = 0.1
MODEL = "model"
GRAPH_SCALE, MIN_GRAPH_SCALE = 21, 18
TRAINING_COPIES = 6


def graph_scale(context: Context, full_scale: int) -> int:
    """With a graph below the least scale, libtier would not start its threads."""
    return max(full_scale + round(math.log2(context.size)), MIN_GRAPH_SCALE)


def write_training_set(context: Context, path: Path, copies: int = TRAINING_COPIES) -> None:
    """The task: tell from the words of its record whether a package is for every architecture."""
    features: dict[str, int] = {}
    lines = []
    for line in context.build.records.read_text(encoding="utf-8").splitlines():
        record = json.loads(line)
        label = int(record["Architecture"] == "all")
        text = " ".join(record.get(name, "") for name in
                        ("Package", "Maintainer", "Depends", "Recommends", "Description", "Tag"))
        words = {features.setdefault(word, len(features) + 1)
                 for word in re.findall("[a-z]+", text.lower())}
        lines.append(f"{label} {' '.join(f'{word}:1' for word in sorted(words))}\n")
    lines *= copies
    path.write_text("".join(lines[:context.sized(len(lines))]))


def give_turn(process: Process) -> None:
    """The turn ends early if the process does."""
    pidfd = os.pidfd_open(process.child.pid)
    with process.turn():
        select.select([pidfd], [], [], TURN_S)
    os.close(pidfd)
    if process.running_s() > TIMEOUT_S:
        raise Failure(f"{process.name} did not end in {TIMEOUT_S} s")


def answer(process: Process) -> str:
    assert process.child.stdout
    printed = process.child.stdout.read()
    if process.child.wait():
        raise Failure(f"{process.name} ended with status {process.child.returncode}")
    model = process.directory / MODEL
    return model.read_text() if model.exists() else printed


def run_to_the_end(context: Context, name: str,
                   arms: Mapping[str, Process]) -> dict[str, list[tuple[int, int]]]:
    """The arms are stopped. Returns the RSS and its peak after each turn."""
    memory: dict[str, list[tuple[int, int]]] = {arm: [] for arm in arms}
    running = dict(arms)
    while running:
        for arm, process in list(running.items()):
            give_turn(process)
            if process.has_ended():
                del running[arm]
            else:
                memory[arm].append((process.memory_bytes(), process.memory_bytes("VmHWM")))
            context.progress.show(1 - len(running) / len(arms),
                                  f"{name}: {process.running_s():.0f} s")
    answers = {arm: answer(process) for arm, process in arms.items()}
    for arm in arms:
        if answers[arm] != next(iter(answers.values())):
            raise Failure(f"{name} gave another answer under {arm}")
    return memory


def measure(context: Context, name: str, command: Sequence[object]) -> None:
    with ExitStack() as stack:
        arms = {}
        for arm in PLAIN, *context.engines:
            settings = None if arm == PLAIN else context.settings(arm)
            arms[arm] = stack.enter_context(Process(context.build, command, settings))
            arms[arm].stop()
        memory = run_to_the_end(context, name, arms)
        if not all(memory.values()):
            raise Failure(f"{name} ended too soon to be measured")
        rss = {arm: mean(now for now, _ in samples) for arm, samples in memory.items()}
        for arm, process in arms.items():
            row: Json = {"seconds": process.running_s(), "peak_bytes": memory[arm][-1][1],
                         "speed_ratio": arms[PLAIN].running_s() / process.running_s(),
                         "rss_bytes": rss[arm], "rss_ratio": rss[arm] / rss[PLAIN]}
            context.record("applications", {"program": name, "arm": arm}, row)


def run(context: Context) -> None:
    graph = context.build.program("graph")
    scale = graph_scale(context, GRAPH_SCALE)
    measure(context, "bfs", [graph, "bfs", scale, context.timed(50)])
    measure(context, "pagerank", [graph, "pagerank", scale, context.timed(120)])
    with tempfile.NamedTemporaryFile(prefix="libtier-") as training_set:
        write_training_set(context, Path(training_set.name))
        measure(context, "liblinear", ["liblinear-train", "-q", "-s", "2", "-e", "0.001",
                                       training_set.name, MODEL])
