"""Plots of the results."""

from collections.abc import Callable, Iterable
from itertools import cycle, product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .arms import ENGINES, PLAIN, TWIN
from .headlines import PLACES, describe, server_rows
from .process import Json
from .results import Results
from .sections.faults import CODECS, POOLS
from .sections.placement import ALL_FAST, FIRST_TOUCH, POLICIES
from .sections.workloads import SINGLE_SUFFIX, STATIC, STEPS

# Draws on a figure, and returns whether there was anything to draw.
Plot = Callable[[Results, Any], bool]

MARKERS = {"uffd": "o", "mprotect": "s", STATIC: "^"}
LINES = {"uffd": "-", "mprotect": "--"}
COLOURS = {name: f"C{number}" for number, name in enumerate([*STEPS, "gaussian"])}
SINGLE_COLOUR = "C9"


def new_figure() -> Any:
    return Figure(figsize=(11, 4.5), layout="constrained")


def add_legend(figure: Any, entries: dict[str, dict[str, str]]) -> None:
    handles = [Line2D([], [], **{"color": "black", **style}) for style in entries.values()]
    figure.legend(handles, list(entries), loc="center right", frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 0.8, 1))


def headlines(results: Results, figure: Any) -> bool:
    works = list(dict.fromkeys(map(describe, server_rows(results, "mprotect"))))
    if not works:
        return False
    figure.set_size_inches(10, 1.1 + 0.3 * len(works))
    panels: dict[str, Callable[[Json], float]] = {
        "memory saved, %": lambda row: 100 * (1 - float(row["rss_ratio"])),
        "CPU added, % of a core": lambda row: 100 * float(row["extra_cpu_share"])}
    for axes, (label, value) in zip(figure.subplots(1, 2, sharey=True, width_ratios=[2, 1]),
                                    panels.items()):
        for offset, arm in zip([-0.2, 0.2], PLACES):
            rows = [row for row in server_rows(results, arm) if describe(row) in works]
            axes.barh([works.index(describe(row)) + offset for row in rows],
                      list(map(value, rows)), 0.4, label=PLACES[arm])
        axes.set_yticks(range(len(works)), works)
        axes.set(xlabel=label, ylim=(len(works) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.3)
    figure.axes[0].legend(frameon=False, loc="center right")
    return True


def saving(results: Results, figure: Any) -> bool:
    rows = [row for row in results.rows("grid") if row["arm"] in ENGINES]
    if not rows:
        return False
    skews, rates = (sorted({row["traffic"][name] for row in rows}) for name in ("skew", "rate"))
    panels: dict[str, Callable[[Json], float]] = {
        "peak RSS saved, %": lambda row: 100 * (1 - float(row["rss_ratio"])),
        "extra CPU, % of a core": lambda row: 100 * float(row["extra_cpu_share"])}
    for axes, (label, value) in zip(figure.subplots(1, 2), panels.items()):
        for (number, skew), engine in product(enumerate(skews), ENGINES):
            curve = sorted((row["traffic"]["rate"], value(row)) for row in rows
                           if row["arm"] == engine and row["traffic"]["skew"] == skew)
            axes.plot(*zip(*curve), linestyle=LINES[engine], marker=MARKERS[engine],
                      color=f"C{number}")
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set(xscale="log", xlabel="requests a second", ylabel=label)
        axes.set_xticks(rates, [f"{rate:,}" for rate in rates])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    add_legend(figure, {f"Zipf {skew}": {"color": f"C{n}"} for n, skew in enumerate(skews)}
               | {engine: {"linestyle": LINES[engine], "marker": MARKERS[engine]}
                  for engine in ENGINES if any(row["arm"] == engine for row in rows)})
    return True


def over_time(results: Results, figure: Any) -> bool:
    rows = [row for row in results.rows("busy") + results.rows("turnover") if row["arm"] != PLAIN]
    if not rows:
        return False
    cases, arms = (list(dict.fromkeys(row[name] for row in rows)) for name in ("case", "arm"))
    lines = dict(zip(arms, cycle(["-", "--", ":", "-."])))
    panels = {"rss_ratio": "RSS, relative to untiered", "extra_cpu_share": "extra share of a core"}
    for axes, (field, label) in zip(figure.subplots(1, 2), panels.items()):
        for row in rows:
            axes.plot(*zip(*((step["seconds"], step[field]) for step in row["series"])),
                      lines[row["arm"]], color=f"C{cases.index(row['case'])}")
        axes.set(xlabel="seconds of load", ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
    add_legend(figure, {case: {"color": f"C{number}"} for number, case in enumerate(cases)}
               | {arm: {"linestyle": line} for arm, line in lines.items()})
    return True


def placement(results: Results, figure: Any) -> bool:
    rows = results.rows("placement")
    if not rows:
        return False
    memories, cases = (list(dict.fromkeys(row[name] for row in rows))
                       for name in ("memory", "case"))
    colours = {FIRST_TOUCH: "0.6", ALL_FAST: "0.2"} | {
        policy: f"C{number}" for number, policy in enumerate(POLICIES)}
    for axes, memory in zip(figure.subplots(len(memories), squeeze=False)[:, 0], memories):
        for number, case in enumerate(cases):
            bars = results.rows("placement", memory=memory, case=case)
            for at, row in enumerate(bars):
                axes.bar(number + 0.8 * ((at + 0.5) / len(bars) - 0.5), row["speed_ratio"],
                         0.8 / len(bars), color=colours[row["policy"]], edgecolor="white",
                         hatch="//" * (row["arm"] == "mprotect"))
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set_xticks(range(len(cases)), cases)
        axes.set(title=memory, ylabel="speed / first touch's")
    add_legend(figure, {policy: {"color": colour, "linewidth": "8"}
                        for policy, colour in colours.items()
                        if results.rows("placement", policy=policy)}
               | {"hatched: mprotect": {"linestyle": ""}
                  for _ in results.rows("placement", arm="mprotect")})
    return True


def memory_against_throughput(results: Results, figure: Any) -> bool:
    rows = results.rows("workloads") + results.rows("gaussian")
    servers = list(dict.fromkeys(row["server"] for row in rows))
    if not servers:
        return False
    for axes, server in zip(figure.subplots(1, len(servers), sharey=True, squeeze=False)[0],
                            servers):
        noise = [row["speed_ratio"] for row in rows
                 if row["server"] == server and row["arm"] == TWIN]
        axes.axhspan(min([1, *noise]), max([1, *noise]), color="0.9")
        for arm, marker in MARKERS.items():
            for row in results.rows("workloads", server=server, arm=arm):
                axes.plot([row["rss_ratio"]] * 2, row["speed_interval"], linewidth=0.7,
                          color=COLOURS[row["workload"]])
                axes.plot(row["rss_ratio"], row["speed_ratio"], marker,
                          color=COLOURS[row["workload"]])
            for name, colour in (arm, COLOURS["gaussian"]), (arm + SINGLE_SUFFIX, SINGLE_COLOUR):
                curve = sorted((row["rss_ratio"], row["speed_ratio"])
                               for row in results.rows("gaussian", server=server, arm=name))
                axes.plot(*zip(*curve), marker=marker, color=colour, linewidth=1)
        axes.set(title=server, xlabel="RSS, relative to untiered",
                 xlim=(0, max(row["rss_ratio"] for row in rows) + 0.05),
                 ylabel="throughput, relative to untiered")
        axes.label_outer()
        axes.grid(alpha=0.3)
    add_legend(figure, {name: {"color": colour} for name, colour in COLOURS.items()}
               | {"gaussian, lz4 tier only": {"color": SINGLE_COLOUR}}
               | {arm: {"marker": marker, "linestyle": ""} for arm, marker in MARKERS.items()}
               | {"untiered twins": {"color": "0.9", "linewidth": "8"}})
    return True


def settling(results: Results, figure: Any) -> bool:
    names = [name for name, step in STEPS.items() if step.idle_s]
    rows = [row for row in results.rows("workloads", server="redis")
            if row["workload"] in names and "settling" in row]
    if not rows:
        return False
    for axes, field, title in zip(figure.subplots(1, 2), ["speed", "rss"], ["throughput", "RSS"]):
        for row in rows:
            axes.plot([point["seconds"] for point in row["settling"]],
                      [point[field] for point in row["settling"]], LINES[row["arm"]],
                      color=COLOURS[row["workload"]])
        axes.set(xlabel="seconds of load after an idle spell", ylim=(0, None),
                 ylabel=f"Redis's {title}, relative to untiered")
        axes.grid(alpha=0.3)
    add_legend(figure, {name: {"color": COLOURS[name]} for name in names}
               | {engine: {"linestyle": line} for engine, line in LINES.items()})
    return True


def codecs(results: Results, figure: Any) -> bool:
    engines = [engine for engine in ENGINES if results.rows("codecs", arm=engine)]
    if not engines:
        return False
    pool_markers = dict(zip(POOLS, "vDo"))
    for axes, engine in zip(figure.subplots(1, len(engines), sharey=True, squeeze=False)[0],
                            engines):
        for row in results.rows("codecs", arm=engine):
            codec, pool = row["tier"].split("/")
            axes.plot(row["compression_ratio"], row["p50_ns"] / 1e3, pool_markers[pool],
                      color=f"C{CODECS.index(codec)}")
        axes.set(title=engine, xlabel="compression ratio, pool included", xlim=(1, None),
                 ylabel="fault latency, p50, µs")
        axes.label_outer()
        axes.grid(alpha=0.3)
    add_legend(figure, {codec: {"color": f"C{number}"} for number, codec in enumerate(CODECS)}
               | {pool: {"marker": mark, "linestyle": ""} for pool, mark in pool_markers.items()})
    return True


CAPTIONS: dict[Plot, str] = {
    headlines: "Memory saved and CPU added",
    saving: "Saving and cost against request rate and skew",
    over_time: "Memory and cost over a run",
    placement: "Speed under each policy",
    memory_against_throughput: "Memory against throughput",
    settling: "Settling after an idle spell",
    codecs: "Codecs and pools"}


def file_name(plot: Plot) -> str:
    return plot.__name__.replace("_", "-") + ".png"


def draw(results: Results, directory: Path,
         plots: Iterable[Plot] = CAPTIONS) -> dict[str, str]:
    """Returns the captions and file names of the plots for which there are results."""
    drawn = {}
    for plot in plots:
        caption = CAPTIONS[plot]
        figure = new_figure()
        if plot(results, figure):
            drawn[caption] = file_name(plot)
            figure.savefig(directory / drawn[caption], dpi=100)
    return drawn
