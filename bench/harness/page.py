"""The figures of the manual and the README. They hold what is in the results, and nothing else."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from . import plots
from .headlines import PLACES, describe, server_rows
from .papers import page as papers_page
from .process import MIB, PLAIN_MPROTECT, Json
from .report import Column, column, markdown, origin, ratio
from .results import Results
from .sections import reclaim, saturated, snapshot

GIB = 1024 * MIB

README_CASES = ["redis-1.2", "memcached-1.2", "redis-saves", "redis-idle"]

# Two equal servers differ by about this share of a core, so less gives no ratio.
LEAST_CPU_SHARE = 0.01


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def saved(row: Json) -> str:
    return f"{round(100 * (1 - row['rss_ratio']))}%"


def gib_for_a_core(row: Json) -> str:
    if row["saved_bytes"] <= 0 or row["extra_cpu_share"] < LEAST_CPU_SHARE:
        return "–"
    return f"{row['saved_bytes'] / GIB / row['extra_cpu_share']:.1f}"


WEIGHED: list[Column] = [
    ("memory saved", saved), column("CPU added", "extra_cpu_share", ".1%"),
    ratio("p99", "p99_ratio"), ("GiB for a core", gib_for_a_core)]
DETAILED: list[Column] = [
    ("GiB", lambda row: f"{(row['peak_bytes'] + row['saved_bytes']) / GIB:.1f}"),
    ("requests/s", lambda row: f"{row['traffic']['rate']:,}"), column("seconds", "seconds"),
    *WEIGHED, ratio("peak with the load", "with_load_ratio")]


def table(title: str, rows: Mapping[str, Json], columns: Sequence[Column]) -> str:
    return markdown([[title, *dict(columns)]]
                    + [[name, *(cell(row) for _, cell in columns)] for name, row in rows.items()])


def servers(results: Results) -> list[str]:
    parts = [paragraph(origin(results))]
    for arm, place in PLACES.items():
        if rows := server_rows(results, arm):
            parts += [f"### {place[0].upper()}{place[1:]}",
                      table("work", {describe(row): row for row in rows}, DETAILED)]
    return parts


def zram_misses_at(curve: Sequence[Json], held: float) -> float | None:
    """Between the two nearest points, on a logarithmic scale."""
    points = sorted((row["held_ratio"], row["miss_ratio"]) for row in curve if row["miss_ratio"])
    for (low, most), (high, least) in zip(points, points[1:]):
        if low <= held <= high:
            return float(most * math.pow(least / most, (held - low) / (high - low)))
    return None


def rival(results: Results) -> list[str]:
    curve = results.rows("reclaim")
    lines = [["", "memory", "misses in 100 requests", "zram's misses at that memory"]]
    for arm, place in PLACES.items():
        for row in results.rows("busy", case=reclaim.CASE, arm=arm):
            theirs = zram_misses_at(curve, row["rss_ratio"])
            lines.append([f"libtier {place}", f"{row['rss_ratio']:.2f}",
                          f"{100 * row['misses_per_s'] / row['per_second']:.1f}",
                          "beyond those measured" if theirs is None else f"{100 * theirs:.1f}"])
    lines += [["zram" if row["percent"] else "zram, idle", f"{row['held_ratio']:.2f}",
               f"{100 * row['miss_ratio']:.1f}" if row["percent"] else "", ""] for row in curve]
    lines += [["libtier, idle", f"{row['rss_ratio']:.2f}", "", ""]
              for row in results.rows("busy", case="redis-idle", arm="mprotect")]
    return [markdown(lines)] if curve else []


def others(results: Results) -> list[str]:
    measures: list[tuple[str, Json, str, str]] = [
        ("peak", {}, "Loading Redis under a cap of 64 MiB: peak memory", "peak_ratio"),
        ("peak", {}, "The same: time", "load_time_ratio")]
    for case, traffic in snapshot.CASES.items():
        small = f", values of {traffic.value_bytes} bytes" * bool(traffic.value_bytes)
        measures += [
            ("snapshot", {"case": case}, f"`BGSAVE` of an idle {traffic.title}{small}: CPU time",
             "cpu_ratio"),
            ("snapshot", {"case": case}, "The same: memory of parent and child", "peak_ratio")]
    measures += [("saturated", {"case": name}, f"Flat out, {case.title}: throughput", "speed_ratio")
                 for name, case in saturated.CASES.items()]
    arms = ["mprotect", PLAIN_MPROTECT]
    lines = [[title, *("".join(f"{row[field]:.2f}"
                               for row in results.rows(section, arm=arm, **labels))
                       for arm in arms)] for section, labels, title, field in measures]
    lines = [line for line in lines if any(line[1:])]
    header = ["over the untiered server's", *(PLACES[arm] for arm in arms)]
    return [markdown([header, *lines])] if lines else []


def readme(results: Results) -> list[str]:
    """Each cell has the host's figure, and after it the container's."""
    def both(cell: Column) -> Column:
        def text(row: Json) -> str:
            contained = results.rows("busy", case=row["case"], arm=PLAIN_MPROTECT)
            return cell[1](row) + "".join(f" ({cell[1](other)})" for other in contained
                                          if cell[1](other) not in ("", "–"))
        return cell[0], text

    rows = {describe(row): row for row in server_rows(results, "mprotect")
            if row["case"] in README_CASES}
    return [table("work", rows, list(map(both, WEIGHED)))] if rows else []


def replace_figures(path: Path, blocks: Mapping[str, Sequence[str]]) -> Path:
    """A block for which there are no results stays as it is."""
    text = path.read_text()
    for name, parts in blocks.items():
        begin, end = f"<!-- bench/run --docs writes this: {name} -->", "<!-- end -->"
        block = "\n\n".join([begin, *parts, end])
        text = re.sub(f"{begin}.*?{end}", lambda found: block if parts else found[0], text,
                      flags=re.DOTALL)
    path.write_text(text)
    return path


def write(results: Results, source: Path) -> list[Path]:
    docs = source / "docs"
    (docs / "plots").mkdir(exist_ok=True)
    plots.draw(results, docs / "plots", [plots.headlines])
    return [
        replace_figures(docs / "benchmarks.md", {
            "servers": servers(results) if server_rows(results, "mprotect") else [],
            "zram": rival(results), "others": others(results)}),
        replace_figures(docs / "papers.md", papers_page.blocks(results, docs, "plots")),
        replace_figures(source / "README.md", {"headlines": readme(results)})]
