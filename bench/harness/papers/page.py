"""One table and one plot for each paper, with its figures beside ours."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..plots import new_figure
from ..process import Json
from ..report import markdown, origin
from ..results import Results
from . import amp, multiclock, nomad, tierscape
from .contest import ALL_FAST, FIRST_TOUCH
from .targets import experiments, over_the_mix

Experiments = dict[str, dict[str, Json]]

# What the papers report, by a part of the experiment's name. The first that matches counts.
THEIRS: dict[str, dict[str, object]] = {
    nomad.PAPER: {"large": "2 to 5", "small, reads, migrating": "2 to 4",
                  "small, writes, migrating": "2 to 4", "migrating": "2 to 3", "small": "1",
                  "medium, reads": "4", "medium": "above 1", "Redis": "above 1",
                  "PageRank": "1", "liblinear": "about 1"},
    multiclock.PAPER: {"YCSB-D": "2.32", "YCSB": "1.20 to 2.32", "": "1.04 to 1.68"},
    amp.PAPER: {"lru": 1.109, "lfu": 1.064, "random": 1.176},
}


def theirs(paper: str, experiment: str) -> str:
    return next((str(text) for part, text in THEIRS[paper].items() if part in experiment), "")


def speed_cells(rows: dict[str, Json], arms: Sequence[str]) -> list[str]:
    def cell(row: Json) -> str:
        own = f" ({row['own_ratio']:.2f})" if "own_ratio" in row else ""
        return f"{row['speed_ratio']:.2f}{own}"
    return [cell(rows[arm]) if arm in rows else "" for arm in arms]


def header(arms: Sequence[str]) -> list[str]:
    return [arm if arm in (FIRST_TOUCH, ALL_FAST) else f"`{arm}`" for arm in arms]


def timed(found: Experiments) -> Experiments:
    return {name: rows for name, rows in found.items()
            if len(rows) > 1 and all("speed_ratio" in row for row in rows.values())}


def nomad_table(results: Results, found: Experiments) -> list[str]:
    arms = ["nomad", "auto", FIRST_TOUCH, ALL_FAST]
    lines = [["speed over `tpp`", "paper", *header(arms), "commits : aborts"]]
    for name, rows in timed(found).items():
        own = rows["nomad"]
        moves = f"{own['tx_commits']:,} : {own['tx_aborts']:,}" if "tx_commits" in own else ""
        lines.append([name, theirs(nomad.PAPER, name), *speed_cells(rows, arms), moves])
    notes = []
    if shadows := found.get("shadows"):
        ours = ", ".join(f"{row['gigabytes']:.1f}" for row in shadows.values())
        reported = ", ".join(f"{size:.1f}" for size in nomad.THEIR_SHADOWS.values())
        notes.append(f"- With {', '.join(shadows)} of {nomad.ALL_MEMORY} parts of memory in use, "
                     f"shadows take {ours}. The paper has {reported}.")
    for name, rows in found.items():
        if name.startswith(nomad.RACING):
            notes.append(f"- On {name}, `auto` serves {rows['auto']['loads_ratio']:.2f} of "
                         f"{rows['auto']['per_second'] / 1e6:.0f} million loads a second from "
                         "tier 0.")
        elif name.startswith(nomad.SCATTERED):
            notes.append(f"- On {name}, " + ", ".join(
                f"`{arm}` has {rows[arm]['speed_ratio'] / rows[FIRST_TOUCH]['speed_ratio']:.2f}"
                for arm in ("nomad", "auto", "lru", "lfu")) + " of first touch's speed.")
    return [markdown(lines), "\n".join(notes)]


def multiclock_table(results: Results, found: Experiments) -> list[str]:
    arms = multiclock.POLICIES[1:]
    return [markdown([["speed over first touch", "paper", *header(arms)]] + [
        [name, theirs(multiclock.PAPER, name), *speed_cells(rows, arms)]
        for name, rows in found.items()])]


def amp_table(results: Results, found: Experiments) -> list[str]:
    arms = [*amp.FIXED, "auto"]
    return [markdown([
        ["`amp`'s speed over that of", *header(arms)],
        *([f"a program that {name}", *(f"{1 / rows[arm]['speed_ratio']:.2f}" for arm in arms)]
          for name, rows in found.items()),
        ["their geometric mean", *(f"{over_the_mix(results, arm):.2f}" for arm in arms)],
        ["the paper, on real programs", *(theirs(amp.PAPER, arm) for arm in arms)]])]


def tierscape_table(results: Results, found: Experiments) -> list[str]:
    def cells(name: str, arm: str) -> list[str]:
        row = found[name][arm]
        ours = f"{round(100 * row['saved_ratio'])}% at {round(100 * (1 - row['speed_ratio']))}%"
        if "own_ratio" in row:
            ours += f" ({round(100 * (1 - row['own_ratio']))}%)"
        if arm not in tierscape.THEIR_ARMS[name]:
            return [ours, ""]
        return [ours, "{:.0%} at {:.0%}".format(*tierscape.THEIRS[name][arm.partition(",")[0]])]

    return [markdown(
        [["cost saved, at a slowdown", *(each for name in found for each in (name, "paper"))]]
        + [[arm, *(cell for name in found for cell in cells(name, arm))]
           for arm in tierscape.ARMS])]


def bars(figure: Any, found: Experiments, baseline: str) -> None:
    axes, found = figure.subplots(), timed(found)
    arms = [arm for arm in dict.fromkeys(arm for rows in found.values() for arm in rows)
            if arm != baseline]
    for at, arm in enumerate(arms):
        points = [(number + 0.8 * ((at + 0.5) / len(arms) - 0.5), rows[arm]["speed_ratio"])
                  for number, rows in enumerate(found.values()) if arm in rows]
        axes.bar(*zip(*points), 0.8 / len(arms), label=arm)
    axes.axhline(1, color="black", linewidth=0.8)
    labels = [name.replace(",", "").replace(" ", "\n").replace("`", "") for name in found]
    axes.set_xticks(range(len(found)), labels, fontsize=7 if len(found) > 10 else 9)
    axes.set(ylabel=f"speed over that of {baseline}")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def trade(figure: Any, found: Experiments, baseline: str) -> None:
    for axes, (name, rows) in zip(figure.subplots(1, len(found), squeeze=False)[0], found.items()):
        for number, policy in enumerate([*tierscape.THEIRS[name], "auto"]):
            points = [(100 * (1 - row["speed_ratio"]), 100 * row["saved_ratio"])
                      for arm, row in rows.items() if arm.startswith(policy)]
            axes.plot(*zip(*points), "o-", color=f"C{number}", label=policy)
            if reported := tierscape.THEIRS[name].get(policy):
                axes.plot(100 * reported[1], 100 * reported[0], "x", color=f"C{number}")
        axes.plot([], [], "kx", label="the paper's")
        axes.set(title=name, xlabel=f"slower than {baseline}, %", ylabel="cost saved, %")
        axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


Table = Callable[[Results, Experiments], list[str]]
Plot = Callable[[Any, Experiments, str], None]
PAPERS: dict[str, tuple[Table, Plot, str]] = {
    nomad.PAPER: (nomad_table, bars, nomad.BASELINE),
    multiclock.PAPER: (multiclock_table, bars, FIRST_TOUCH),
    amp.PAPER: (amp_table, bars, amp.BASELINE),
    tierscape.PAPER: (tierscape_table, trade, tierscape.UNTIERED)}


def blocks(results: Results, page_directory: Path,
           plot_directory: str = ".") -> dict[str, list[str]]:
    """By paper. Draws the plots too."""
    parts = {}
    for paper, (table, plot, baseline) in PAPERS.items():
        if not (found := experiments(results, paper)):
            continue
        memory = results.rows("papers", paper=paper)[0]["memory"]
        figure, file = new_figure(), Path(plot_directory) / f"{paper.lower()}.png"
        figure.set_size_inches(12, 3.4)
        plot(figure, found, baseline)
        figure.suptitle(f"{paper}, on {memory}")
        figure.savefig(page_directory / file, dpi=100)
        parts[paper] = [f"The slow memory is {memory}.", *table(results, found),
                        f"![{paper}'s experiments]({file})"]
    return {"origin": [origin(results)], **parts} if parts else {}


def write(results: Results, path: Path) -> None:
    if parts := blocks(results, path.parent):
        scales = {f"{row['run']['size'] / 64:.3g}" for row in results.rows("papers")}
        lines = ["# The papers' experiments", *parts.pop("origin"),
                 f"Sizes are about {' or '.join(scales)} of the papers'.",
                 "docs/papers.md has the method, and the reasons for the differences."]
        for paper, own in parts.items():
            lines += [f"## {paper}", *own]
        path.write_text("\n\n".join(lines) + "\n")
