"""The project's targets for the papers' experiments, each beside what was measured."""

from collections.abc import Iterator
from statistics import geometric_mean

from ..process import Json
from ..results import Results
from ..targets import Check
from . import amp, multiclock, nomad, tierscape
from .contest import ALL_FAST, FIRST_TOUCH


def experiments(results: Results, paper: str) -> dict[str, dict[str, Json]]:
    """By experiment, and then by arm."""
    found: dict[str, dict[str, Json]] = {}
    for row in results.rows("papers", paper=paper):
        found.setdefault(row["experiment"], {})[row["arm"]] = row
    return found


def speeds(results: Results, paper: str) -> dict[str, dict[str, float]]:
    return {name: {arm: row["speed_ratio"] for arm, row in arms.items() if arm != ALL_FAST}
            for name, arms in experiments(results, paper).items()
            if len(arms) > 1 and all("speed_ratio" in row for row in arms.values())}


def over_the_mix(results: Results, policy: str) -> float:
    """`amp`'s speed over that policy's."""
    return 1 / geometric_mean(arms[policy] for arms in speeds(results, amp.PAPER).values())


def nomad_checks(results: Results) -> Iterator[Check]:
    for name, arms in speeds(results, nomad.PAPER).items():
        if name.startswith(nomad.SCATTERED):
            yield Check(f"{name}: nomad / first touch", "≥", 0.9, arms["nomad"] / arms[FIRST_TOUCH])
        else:
            doubles = name.endswith("migrating") or name == "large, reads, stable"
            bound = 2 if doubles else 0.9 if name.endswith("stable") else 1
            yield Check(f"{name}: nomad / tpp", "≥", bound, arms["nomad"])
    for name, rows in experiments(results, nomad.PAPER).items():
        if name.startswith(nomad.RACING):
            yield Check(f"{name}: auto's share from tier 0", "≥", 0.69, rows["auto"]["loads_ratio"])


def tierscape_checks(results: Results) -> Iterator[Check]:
    def most_saved(rows: dict[str, Json], policy: str, speed: float) -> float:
        return float(max([0, *(row["saved_ratio"] for arm, row in rows.items()
                               if arm.startswith(policy) and row["speed_ratio"] >= speed)]))

    for name, rows in experiments(results, tierscape.PAPER).items():
        for policy in "waterfall", "analytical":
            saved, slowed = tierscape.THEIRS[name][policy]
            ours = most_saved(rows, policy, 1 - slowed)
            yield Check(f"{name}: {policy} saves, {slowed:.0%} slower at most", "≥", saved, ours)
            yield Check(f"{name}: that less what two tiers save", "≥", 0.01,
                        ours - most_saved(rows, tierscape.TWO_TIERS, 1 - slowed))
        best = max(most_saved(rows, policy, 0.85) for policy in ("waterfall", "analytical"))
        yield Check(f"{name}: auto's cost / the best at 15% slower", "≤", 1.05,
                    (1 - most_saved(rows, "auto", 0.85)) / (1 - best))


def checks(results: Results) -> Iterator[Check]:
    yield from nomad_checks(results)
    for name, arms in speeds(results, multiclock.PAPER).items():
        yield Check(f"{name}: multiclock / first touch", "≥", 1.2 if "YCSB" in name else 1.04,
                    arms["multiclock"])
    for name, arms in speeds(results, amp.PAPER).items():
        yield Check(f"{name}: amp / the best fixed policy", "≥", 0.97,
                    1 / max(arms[policy] for policy in amp.FIXED))
    for policy in amp.FIXED if speeds(results, amp.PAPER) else []:
        yield Check(f"over the mix: amp / {policy}", "≥", 1, over_the_mix(results, policy))
    yield from tierscape_checks(results)
    for paper in nomad.PAPER, multiclock.PAPER, amp.PAPER:
        for name, arms in speeds(results, paper).items():
            yield Check(f"{paper}, {name}: auto / the best", "≥", 0.95,
                        arms["auto"] / max(arms.values()))


def table(results: Results) -> list[list[str]]:
    return [["the papers' experiments", "target", "measured"]] + [
        [check.what, f"{check.sign} {check.bound:g}",
         f"{check.value:.3f} {'met' if check.met else 'MISSED'}"] for check in checks(results)]
