"""Measures the memory that libtier saves and the speed that it costs. See docs/benchmarks.md."""

import argparse
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Collection
from pathlib import Path

from . import page, plots, report
from .arms import ENGINES, parse_arm
from .catalogue import CASES, SECTIONS
from .context import Context
from .papers import page as papers_page
from .process import PLAIN_MPROTECT, SOURCE, UNGUARDED, Build, Failure
from .results import Results
from .sections.placement import POLICIES
from .sections.workloads import QUICK_STEPS, STEPS
from .servers import COMMANDS
from .traffic import CHANGEABLE, TRAFFIC, find_traffic

QUICK_SIZE, QUICK_TIME = 0.125, 0.3


def some_of(names: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        chosen = list(dict.fromkeys(text.split(",")))
        if unknown := [name for name in chosen if name not in names]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(names)}")
        return chosen
    return parse


def case_list(text: str) -> list[str]:
    cases = list(dict.fromkeys(text.split(",")))
    for case in cases:
        if case.partition(":")[0] in TRAFFIC:
            try:
                find_traffic(case)
            except ValueError as error:
                raise argparse.ArgumentTypeError(f"{case}: {error}") from None
        else:
            some_of([name for names in CASES.values() for name in names])(case)
    return cases


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def factor(text: str) -> float:
    if not 0.02 <= float(text) <= 100:
        raise argparse.ArgumentTypeError("a factor lies between 0.02 and 100")
    return float(text)


def setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(textwrap.fill(f"{section}: {', '.join(names)}", 79, initial_indent="  ",
                                      subsequent_indent="    ", break_on_hyphens=False)
                        for section, names in CASES.items())
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__,
                                     epilog=f"cases, by section:\n{listing}",
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--quick", action="store_true", help="smaller, shorter and fewer cases")
    lists: dict[str, Collection[str]] = {
        "sections": SECTIONS, "engines": [*ENGINES, PLAIN_MPROTECT, UNGUARDED],
        "servers": COMMANDS, "workloads": STEPS,
        "policies": POLICIES}
    for option, names in lists.items():
        parser.add_argument(f"--{option}", type=some_of(names), metavar="A,B",
                            help=f"only these of: {', '.join(names)}")
    parser.add_argument("--cases", type=case_list, default=[], metavar="A,B",
                        help="only these cases; one at a fixed rate can be varied, as in "
                        f"redis-1.2:rate=2000:skew=0.7, in its {', '.join(CHANGEABLE)}")
    parser.add_argument("--seconds", type=positive, help="the length of each case")
    parser.add_argument("--together", type=positive, default=1, metavar="N",
                        help="run so many cases at a fixed rate, or settle so many policies, "
                        "at once")
    parser.add_argument("--slow-node", type=int, metavar="NODE",
                        help="measure placement on this real node, and emulate no delay")
    parser.add_argument("--plain-mprotect", action="store_true",
                        help="also run the mprotect engine where it can get no userfaultfd")
    parser.add_argument("--arm", type=parse_arm, action="append", default=[],
                        metavar="'NAME [VARIABLE=VALUE]... [-- OPTION...]'",
                        help="one more server in each case at a fixed rate, with this environment "
                        "and these options; LD_PRELOAD puts another library in libtier's place")
    parser.add_argument("--size", type=factor, metavar="FACTOR", help="scales the data")
    parser.add_argument("--time", type=factor, metavar="FACTOR", help="scales the durations")
    parser.add_argument("--set", type=setting, action="append", default=[], metavar="NAME=VALUE",
                        help="a setting for every tiered program")
    parser.add_argument("--out", type=Path, metavar="DIRECTORY",
                        help="results merge into those that it holds; default: build/results, or "
                        "build/results-trial for a run that is scaled down or has --set")
    parser.add_argument("--report", action="store_true", help="measure nothing, only report")
    parser.add_argument("--docs", action="store_true",
                        help="measure nothing, and write the figures into the manual")
    return parser.parse_args()


def describe_commit() -> str:
    try:
        return subprocess.run(["git", "-C", SOURCE, "describe", "--always", "--dirty"], text=True,
                              capture_output=True).stdout.strip()
    except FileNotFoundError:
        return ""


def measure(context: Context, sections: list[str]) -> list[str]:
    """Returns the failures. One section's does not keep the others from running."""
    failures = []
    for number, name in enumerate(sections, 1):
        start_s = time.monotonic()
        context.progress.say(f"==> {name} ({number} of {len(sections)})")
        try:
            SECTIONS[name](context)
        except (Failure, OSError) as failure:
            failures.append(f"{name}: {failure}")
            context.progress.say(f"  FAILED: {failure}")
        context.progress.say(f"  took {time.monotonic() - start_s:.0f} s")
    return failures


def publish(results: Results, to_docs: bool) -> None:
    directory = results.path.parent
    (directory / "report.md").write_text(report.figures(results, plots.draw(results, directory)))
    papers_page.write(results, directory / "papers.md")
    print(f"\n{report.summary(results)}\n\nJSON, tables and plots: {directory}")
    if to_docs:
        for path in page.write(results, SOURCE):
            print(f"Wrote {path}")


def main() -> None:
    options = parse_arguments()
    filtered = options.plain_mprotect or {PLAIN_MPROTECT, UNGUARDED} & set(options.engines or [])
    build = Build(options.build.resolve(), bool(filtered))
    size = options.size or (QUICK_SIZE if options.quick else 1)
    duration = options.time or (QUICK_TIME if options.quick else 1)
    trial = options.quick or size != 1 or duration < 1 or options.set
    directory = options.out or build.root / ("results-trial" if trial else "results")
    results = Results(directory / "results.json")

    failures = []
    if not options.report and not options.docs:
        context = Context(
            build, results, engines=options.engines or ENGINES,
            servers=options.servers or list(COMMANDS),
            workloads=options.workloads or (QUICK_STEPS if options.quick else list(STEPS)),
            quick=options.quick, size=size, time=duration, overrides=dict(options.set),
            commit=describe_commit(), cases=options.cases, seconds=options.seconds,
            together=options.together, extra_arms=options.arm,
            plain_mprotect=options.plain_mprotect, policies=options.policies,
            slow_node=options.slow_node)
        with_cases = [section for section, names in CASES.items() if context.chosen(names, [])]
        try:
            failures = measure(context, options.sections or with_cases or list(SECTIONS))
        except KeyboardInterrupt:
            failures = ["interrupted"]
    if results.path.exists():
        publish(results, options.docs)
    else:
        failures.append(f"there are no results in {directory}")
    if failures:
        sys.exit("\n".join(f"bench/run: {failure}" for failure in failures))


if __name__ == "__main__":
    main()
