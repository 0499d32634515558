"""The figures of the manual and the README. They hold what is in the results, and nothing else."""

import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

from . import plots, targets
from .arms import ENGINES, PLAIN_MPROTECT
from .process import Json
from .report import ESTIMATE, Column, column, conditions, markdown, ratio
from .results import Results
from .sections.placement import PERSISTENT
from .traffic import TRAFFIC

BEGIN = "<!-- begin figures: written by bench/run --docs -->"
END = "<!-- end figures -->"

README_CASES = ["redis-1.2", "redis-0.99", "redis-misses", "memcached-1.2", "redis-random",
                "redis-uniform", "redis-lru", "redis-ttl", "redis-idle", "memcached-idle",
                "redis-idle-file"]

COSTS = [ratio("peak RSS", "rss_ratio"), column("extra CPU", "extra_cpu_share", ".1%"),
         ratio("p99", "p99_ratio")]
DETAILS = [ratio("p99.9", "p999_ratio"), column("µs a miss", "miss_ns", ".0f", 1e3),
           ratio("of best", "of_best_ratio")]


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def describe(row: Json) -> list[str]:
    traffic = row["traffic"]
    work = traffic["title"]
    if traffic["rate"] and traffic["skew"]:
        work += f", Zipf {traffic['skew']:g}"
    if traffic["inserts"]:
        work += f", {traffic['inserts']:.0%} new keys, {row['turnovers']:.1f} turnovers"
    return [work, f"{row['keys']:,}", f"{traffic['rate']:,}", str(row["seconds"])]


def by_engine(rows: Sequence[Json], engines: Sequence[str], cell: Callable[[Json], str]) -> str:
    cells = [next((cell(row) for row in rows if row["arm"] == engine), "") for engine in engines]
    return " / ".join(text or "–" for text in cells) if any(cells) else ""


def server_rows(results: Results, engines: Sequence[str]) -> dict[str, list[Json]]:
    """By case, in the order in which the cases are defined."""
    cases: dict[str, list[Json]] = {}
    for row in sorted(results.rows("busy") + results.rows("turnover"),
                      key=lambda row: list(TRAFFIC).index(row["case"].partition(":")[0])):
        if row["arm"] in engines:
            cases.setdefault(row["case"], []).append(row)
    return cases


def server_table(cases: dict[str, list[Json]], engines: Sequence[str], columns: Sequence[Column],
                 shared: Sequence[Column] = ()) -> str:
    """The `shared` columns are the same for every engine."""
    header = ["work", "keys", "requests/s", "seconds", *(title for title, _ in [*columns, *shared])]
    return markdown([header] + [
        describe(rows[0]) + [by_engine(rows, engines, cell) for _, cell in columns]
        + [cell(rows[0]) for _, cell in shared] for rows in cases.values()])


def servers(results: Results) -> list[str]:
    parts = []
    if cases := server_rows(results, ENGINES):
        parts += ["### Servers at a fixed rate", paragraph(
            "Each cell is `uffd` / `mprotect`. Peak RSS and latencies are relative to the untiered "
            'twin, and extra CPU is a share of one core. "Of best" is the pages hidden, over the '
            "modelled best fixed choice at the same rate of misses. The last column is the RSS "
            "that `tier estimate` predicted."),
            server_table(cases, ENGINES, COSTS + DETAILS, [ESTIMATE])]
    if cases := server_rows(results, [PLAIN_MPROTECT]):
        parts += ["The `mprotect` engine where userfaultfd is denied, as in most containers:",
                  server_table(cases, [PLAIN_MPROTECT], COSTS + DETAILS)]
    return parts


def placement_table(results: Results) -> str:
    """The plot has persistent memory too."""
    groups: dict[tuple[str, ...], list[Json]] = {}
    for row in results.rows("placement"):
        if row["arm"] and row["memory"] != PERSISTENT:
            labels = (row["case"], str(row["mib"]), row["memory"], f"{row['best_share']:.2f}",
                      row["policy"], str(row["seconds"]))
            groups.setdefault(labels, []).append(row)
    columns = [ratio("from tier 0", "fast_share"), ratio("speed / first touch's", "speed_ratio")]
    return markdown(
        [["pattern", "MiB", "slow memory", "best share", "policy", "seconds", *dict(columns)]]
        + [[*labels, *(by_engine(rows, ENGINES, cell) for _, cell in columns)]
           for labels, rows in groups.items()])


def missed_targets(results: Results) -> list[str]:
    """Those whose figures stand in the tables of servers and of placement."""
    engines: dict[str, list[str]] = {}
    for checks in targets.fixed_rate_checks, targets.placement_checks:
        for engine in ENGINES:
            for check in checks(results, engine):
                if check.value is not None and not check.met:
                    name = f"{check.what} {check.sign} {check.bound:g}"
                    engines.setdefault(name, []).append(f"`{engine}`")
    return [f"- {name} ({', '.join(where)})" for name, where in engines.items()]


def scaled_sections(results: Results) -> str:
    """Of those whose rows on the page do not give their size."""
    scaled = dict.fromkeys(
        f"`{section}` ran at {row['run']['size']:g} of its size."
        for section in results.data["sections"] for row in results.rows(section)
        if row["run"]["size"] != 1 and "traffic" not in row and section != "placement")
    return " ".join(scaled)


def manual_figures(results: Results, directory: Path) -> list[str]:
    def image(plot: plots.Plot) -> list[str]:
        directory.mkdir(exist_ok=True)
        return [f"![{caption}]({directory.name}/{file})"
                for caption, file in plots.draw(results, directory, [plot]).items()]

    for plot in plots.CAPTIONS:
        (directory / plots.file_name(plot)).unlink(missing_ok=True)
    parts = [conditions(results), *servers(results)]
    if grid := results.rows("grid"):
        sizes = dict.fromkeys(f"{row['keys']:,} records for {row['seconds']} s" for row in grid)
        parts += ["### Request rate and skew", f"Redis with {' or '.join(sizes)}.",
                  *image(plots.saving)]
    if results.rows("placement"):
        parts += ["### Placement on a slower node", "Each cell is `uffd` / `mprotect`.",
                  placement_table(results), *image(plots.placement)]
    if missed := missed_targets(results):
        parts += ["### Targets that these runs miss", "\n".join(missed)]
    if (others := targets.table(results, targets.other_checks))[1:]:
        parts += ["### Other measurements",
                  paragraph("Throughput, time and memory are relative to the untiered program's, "
                            f"unless the row names another. {scaled_sections(results)}"),
                  markdown(others)]
    return parts


def readme_figures(results: Results) -> list[str]:
    cases = {case: rows for case, rows in server_rows(results, ENGINES).items()
             if case.partition(":")[0] in README_CASES}
    return [server_table(cases, ENGINES, COSTS), paragraph(
        "Each cell is the `uffd` / `mprotect` engine. Peak RSS and p99 are relative to an "
        "untiered twin, and extra CPU is a share of one core. Measured on "
        f"{results.data['machine']}.")] if cases else []


def replace_figures(path: Path, parts: Sequence[str]) -> bool:
    """Returns whether the page has a place for figures."""
    block = "\n\n".join([BEGIN, *parts, END]) if parts else f"{BEGIN}\n{END}"
    text, count = re.subn(f"{BEGIN}.*{END}", lambda _: block, path.read_text(), flags=re.DOTALL)
    path.write_text(text)
    return count > 0


def write(results: Results, source: Path) -> list[Path]:
    pages = {source / "docs/benchmarks.md": manual_figures(results, source / "docs/plots"),
             source / "README.md": readme_figures(results)}
    return [path for path, parts in pages.items() if replace_figures(path, parts)]
