"""Plots of the results."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .arms import ENGINES, TWIN
from .results import Results
from .sections.faults import CODECS, POOLS
from .sections.workloads import SINGLE_SUFFIX, STATIC, STEPS

MARKERS = {"uffd": "o", "mprotect": "s", STATIC: "^"}
LINES = {"uffd": "-", "mprotect": "--"}
COLOURS = {name: f"C{number}" for number, name in enumerate([*STEPS, "gaussian"])}
SINGLE_COLOUR = "C9"


def add_legend(figure: Any, entries: dict[str, dict[str, str]]) -> None:
    handles = [Line2D([], [], **{"color": "black", **style}) for style in entries.values()]
    figure.legend(handles, list(entries), loc="center right", frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 0.8, 1))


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


def draw(results: Results, directory: Path) -> dict[str, str]:
    """Returns the captions and file names of the plots for which there are results."""
    drawn = {}
    for caption, plot in {"Memory against throughput": memory_against_throughput,
                          "Settling after an idle spell": settling,
                          "Codecs and pools": codecs}.items():
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        if plot(results, figure):
            drawn[caption] = plot.__name__.replace("_", "-") + ".png"
            figure.savefig(directory / drawn[caption], dpi=100)
    return drawn
