"""The results as Markdown tables, which also read well on a terminal."""

from collections.abc import Callable
from typing import Any

from . import targets
from .arms import TWIN
from .papers import targets as papers_targets
from .process import MIB, Json
from .results import Results

Column = tuple[str, Callable[[Json], str]]


def column(title: str, field: str, form: str = "", unit: float = 1) -> Column:
    """`field` may name one inside another, as in "counters.faults"."""
    def cell(row: Json) -> str:
        value: Any = row
        for name in field.split("."):
            if name not in value:
                return ""
            value = value[name]
        if value is None:
            return "longer"
        return format(value / unit, form) if form else str(value)
    return title, cell


def labels(*names: str) -> list[Column]:
    return [column(name, name) for name in names]


def mib(title: str, field: str) -> Column:
    return column(f"{title} MiB", field, ".0f", MIB)


def micros(title: str, field: str) -> Column:
    return column(f"{title} µs", field, ".1f", 1e3)


def ratio(title: str, field: str) -> Column:
    return column(title, field, ".2f")


SPEED: Column = ("relative (95% interval)", lambda row: "{:.2f} ({:.2f}–{:.2f})".format(
    row["speed_ratio"], *row["speed_interval"]))
LATENCY = [micros("p50", "p50_ns"), micros("p99", "p99_ns")]
SERVING = [column("requests/ms", "per_second", ".0f", 1e3), SPEED, *LATENCY,
           mib("RSS", "rss_bytes"), ratio("relative", "rss_ratio"), mib("peak", "peak_bytes"),
           column("CPU", "cpu_share", ".0%"), column("settles in s", "settle_s", ".1f")]

ESTIMATE: Column = ("`tier estimate`", lambda row: " to ".join(
    dict.fromkeys(f"{ratio:.2f}" for ratio in row.get("estimated_rss", []))))
PACED = [
    *labels("case", "arm", "keys", "seconds"), mib("peak RSS", "peak_bytes"),
    ratio("relative", "rss_ratio"), ratio("with the load", "with_load_ratio"),
    column("CPU", "cpu_share", ".1%"),
    column("extra", "extra_cpu_share", ".1%"), column("client", "client_cpu_share", ".1%"),
    *LATENCY, micros("p99.9", "p999_ns"), column("misses/s", "misses_per_s", ".0f"),
    micros("all-in miss", "miss_ns"), ratio("hidden", "hidden_share")]
AGAINST_BEST = [ratio("best fixed (modelled)", "best_hidden_share")]

TABLES: dict[str, tuple[str, list[Column]]] = {
    "busy": ("Servers at a fixed rate", [*PACED, *AGAINST_BEST, ESTIMATE]),
    "turnover": ("Full caches that turn over", [
        *PACED, column("turnovers", "turnovers", ".1f"),
        column("reads of lost keys", "absent_share", ".1%")]),
    "grid": ("Redis by request rate and skew", PACED + AGAINST_BEST),
    "saturated": ("Servers that run flat out", [
        *labels("case", "arm", "keys"), *SERVING, column("sweep s", "sweep_s", ".1f")]),
    "sweeps": ("Sweeps of a working server", [
        *labels("sweep", "arm"), ratio("RSS before", "before_ratio"),
        column("rise", "rise_ratio", ".3f"), column("seconds", "sweep_s", ".1f"),
        ratio("relative", "time_ratio")]),
    "onset": ("Even reads that begin on a compressed heap", [
        *labels("arm"), ratio("RSS before", "before_ratio"),
        column("most extra CPU", "most_cpu_share", ".0%"),
        column("within `slowdown` after s", "settle_s", ".0f")]),
    "threads": ("Threads that miss at once", [
        *labels("arm"), column("misses/ms of one", "per_second", ".0f", 1e3),
        ratio("two, relative", "two_ratio")]),
    "placement": ("Placement between two `ram` tiers, against first touch", [
        *labels("case", "memory", "policy", "arm", "seconds"), ratio("from tier 0", "fast_share"),
        ratio("best possible", "best_share"), column("loads/µs", "per_second", ".1f", 1e6), SPEED,
        ratio("relative to all-fast", "all_fast_ratio")]),
    "snapshot": ("BGSAVE of a cold heap", [
        *labels("case", "arm"), mib("RSS before", "rss_bytes"), column("seconds", "save_s", ".1f"),
        ratio("CPU, relative", "cpu_ratio"), mib("parent and child", "peak_bytes"),
        ratio("relative", "peak_ratio"), ratio("pause at fork, relative", "fork_ratio")]),
    "replica": ("A replica, a minute after its full sync", [
        *labels("arm"), ratio("RSS", "rss_ratio"), ratio("an idle primary's", "primary_ratio")]),
    "sparse": ("A sparse heap", [
        *labels("arm"), column("span GiB", "span_bytes", ".0f", 1024 * MIB),
        mib("data", "data_bytes"), column("after s", "waited_s", ".0f"),
        ratio("hidden", "hidden_ratio"), mib("anonymous", "anonymous_bytes"),
        column("idle CPU", "cpu_ratio", ".2%")]),
    "idle": ("Idle servers", [
        *labels("server", "arm", "keys"), mib("untiered RSS", "plain_rss_bytes"),
        mib("RSS", "rss_bytes"), ratio("relative", "rss_ratio"),
        ESTIMATE, mib("anonymous", "anonymous_bytes")]),
    "peak": ("Redis loading under a cap", [
        *labels("arm", "fast"), mib("untiered peak", "plain_peak_bytes"), mib("peak", "peak_bytes"),
        ratio("relative", "peak_ratio"), ratio("load time, relative", "load_time_ratio")]),
    "zram": ("The idle Redis heap in zram", [
        *labels("codec"), mib("heap", "heap_bytes"), mib("zram", "zram_bytes"),
        ratio("ratio", "compression_ratio")]),
    "reclaim": ("A busy Redis under proactive reclaim into zram, in a guest", [
        *labels("keys", "kernel"), ratio("memory", "held_ratio"),
        column("misses for each request", "miss_ratio", ".3f")]),
    "workloads": ("Servers under load", labels("server", "workload", "arm") + SERVING),
    "gaussian": ("Gaussian reads of 4 KiB values", labels("server", "slowdown", "arm") + SERVING),
    "applications": ("Batch programs", [
        *labels("program", "arm"), column("seconds", "seconds", ".1f"),
        ratio("relative speed", "speed_ratio"), mib("mean RSS", "rss_bytes"),
        ratio("relative", "rss_ratio"), mib("peak", "peak_bytes")]),
    "codecs": ("Codecs and pools", [
        *labels("tier", "arm"), ratio("ratio", "compression_ratio"), micros("eviction", "evict_ns"),
        *LATENCY]),
    "faults": ("Faults and evictions", [
        *labels("codec", "arm"), *LATENCY, micros("bare mechanism", "mechanism_ns"),
        micros("bare decode", "decode_ns"), micros("single handler", "single_handler_ns"),
        column("evictions/ms", "per_second", ".0f", 1e3), SPEED]),
    "disk": ("Misses in a file tier", [
        *labels("arm"), *LATENCY, micros("bare read", "read_ns"),
        micros("miss in memory", "memory_ns"), ratio("relative to both", "fault_ratio")]),
    "allocation": ("Allocation", [
        *labels("test", "arm"), column("per µs", "per_second", ".2f", 1e6), SPEED]),
    "startup": ("Start-up", [*labels("arm"), micros("p50", "p50_ns"), micros("added", "added_ns")]),
    "scale": ("A heap ten times the size", [
        *labels("arm"), column("from MiB", "small_mib"), column("to", "large_mib"),
        micros("fault p50", "small.p50_ns"), micros("to", "large.p50_ns"),
        column("pass ms", "small.pass_ns", ".2f", 1e6), column("to", "large.pass_ns", ".2f", 1e6),
        column("metadata MiB", "small.metadata_bytes", ".1f", MIB),
        column("to", "large.metadata_bytes", ".1f", MIB)]),
}


def markdown(rows: list[list[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def runs_of(results: Results) -> list[Json]:
    """The guests' rows are left out, since no libtier runs in them."""
    return [row["run"] for section in results.data["sections"] for row in results.rows(section)
            if section not in ("zram", "reclaim")]


def origin(results: Results) -> str:
    commits = ", ".join(dict.fromkeys(run["commit"] for run in runs_of(results) if run["commit"]))
    return f"Measured on {results.data['machine']}{commits and f', at commit {commits}'}."


def conditions(results: Results) -> str:
    runs, text = runs_of(results), origin(results)
    twins = [row["speed_ratio"] for section in ("saturated", "workloads", "gaussian")
             for row in results.rows(section, arm=TWIN)]
    if twins:
        text += ("\nNoise floor of throughput, untiered against untiered: "
                 f"{min(twins):.2f} to {max(twins):.2f}.")
    if any(run["size"] < 1 or run["time"] < 1 or run.get("seconds") for run in runs):
        text += "\nSome runs did not have the size or the length that the targets assume."
    if any(run["overrides"] for run in runs):
        text += "\nSome runs had settings changed by --set."
    return text


def summary(results: Results) -> str:
    tables = [targets.table(results), papers_targets.table(results)]
    return "\n\n".join([conditions(results), *(markdown(rows) for rows in tables if rows[1:])])


def figures(results: Results, plots: dict[str, str]) -> str:
    """`plots` maps captions to paths."""
    parts = [summary(results)] + [f"![{caption}]({path})" for caption, path in plots.items()]
    for section, (title, columns) in TABLES.items():
        if rows := results.rows(section):
            cells = [[cell(row) for _, cell in columns] for row in rows]
            parts += [f"### {title}", markdown([[name for name, _ in columns], *cells])]
    return "\n\n".join(parts) + "\n"
