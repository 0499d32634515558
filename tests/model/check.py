"""Has Spin verify page.pml, and find the bug that leaving out each necessary step brings.

    check.py STATES_PROGRAM COMPILER...
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

EXIT_SKIP = 77
WRONG_BYTES = "assertion violated (frame==last_written)"
EFAULT = "assertion violated  !(efault)"

# The engine, and what the kernel offers it.
SETUPS = ["UFFD", "UFFD MOVE", "SIGBUS", "SIGBUS MOVE", "SIGSEGV", "SIGSEGV GUARDS"]

# Each step, a set-up that needs it, and the harm that comes without it.
STEPS = {
    "protect_before_copying": ("UFFD", WRONG_BYTES),
    "protect_before_hiding": ("UFFD", WRONG_BYTES),
    "install_protected": ("UFFD", WRONG_BYTES),
    "commit_sees_abort": ("UFFD", WRONG_BYTES),
    "one_mover_at_a_time": ("UFFD", WRONG_BYTES),
    "discard_drops_copy": ("UFFD", WRONG_BYTES),
    "compare_stale_copy": ("UFFD", WRONG_BYTES),
    "compare_stale_frame": ("UFFD MOVE", WRONG_BYTES),
    "hiding_drops_stale_frame": ("UFFD MOVE", WRONG_BYTES),
    "unhide_protected": ("UFFD MOVE", WRONG_BYTES),
    "stale_after_hiding": ("UFFD MOVE", WRONG_BYTES),
    "compare_after_taking": ("UFFD MOVE", WRONG_BYTES),
    "compare_with_twin": ("UFFD MOVE", WRONG_BYTES),
    "change_forgets_twin": ("UFFD MOVE", WRONG_BYTES),
    "protect_before_withdrawing": ("UFFD", WRONG_BYTES),
    "fill_before_opening": ("SIGSEGV", WRONG_BYTES),
    "hide_before_discarding": ("SIGSEGV", WRONG_BYTES),
    "hide_before_remapping": ("SIGSEGV", WRONG_BYTES),
    "fence_before_guarding": ("SIGSEGV GUARDS", WRONG_BYTES),
    "fence_before_unguarding": ("SIGSEGV GUARDS", WRONG_BYTES),
    "discard_removes_guard": ("SIGSEGV GUARDS", EFAULT),
    "placeholders": ("SIGBUS", EFAULT),
    "hold_looks_at_lock": ("SIGSEGV", EFAULT),
    "mover_sees_hold": ("SIGSEGV", EFAULT),
    "window_sees_hold": ("SIGSEGV", EFAULT),
    "commit_sees_hold": ("SIGSEGV", EFAULT),
}


def build(work, states_program, compiler):
    for source in Path(__file__).parent.glob("*.pml"):
        shutil.copy(source, work)
    steps = "".join(f"#define {step} {number}\n" for number, step in enumerate(STEPS, 1))
    (work / "generated.pml").write_text(subprocess.check_output(states_program, text=True) + steps)
    subprocess.run(["spin", "-a", "page.pml"], cwd=work, check=True)
    subprocess.run([*compiler, "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c"],
                   cwd=work, check=True)


def search(work, setup, missing_step, *options):
    environment = dict.fromkeys(setup.split(), "1") | {"MISSING_STEP": str(missing_step)}
    return subprocess.run(["./pan", "-w22", "-n", *options], cwd=work, text=True, env=environment,
                          stdout=subprocess.PIPE).stdout


def check_manual(states_program):
    """The last column of the manual's table of states must be what space/page.h allows."""
    table = subprocess.check_output(states_program, text=True)
    numbers = {name: int(number) for name, number in re.findall(r"#define (\w+) (\d+)\n", table)}
    masks = {int(state): int(mask) for state, mask in re.findall(r"== (\d+)\) \* (\d+)", table)}
    manual = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
    said = {state: set(re.findall(r"`(\w+)`", row))
            for state, row in re.findall(r"^\| `([A-Z]+)` \|.*\|(.*)\|$", manual, re.M)}
    allowed = {state: {name for name in numbers if masks[number] >> numbers[name] & 1}
               - {state, "FOREIGN"} for state, number in numbers.items()}
    if said != allowed:
        sys.exit(f"docs/architecture.md has {said},\nand space/page.h has {allowed}")


def main():
    check_manual(Path(sys.argv[1]).resolve())
    if not shutil.which("spin"):
        print("skipped: spin is not installed")
        return EXIT_SKIP
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        build(work, Path(sys.argv[1]).resolve(), sys.argv[2:])
        for setup in SETUPS:
            report = search(work, setup, 0, "-m1000000")
            if "errors: 0" not in report or re.search("too small|not completed", report):
                sys.exit(f"{setup}: the model is wrong, or was not searched in full:\n{report}")
            print(f"{setup}: no error in", re.search(r"(\S+) states, stored", report)[1], "states")
        missed = 0
        for number, (step, (setup, expected)) in enumerate(STEPS.items(), 1):
            # A shallow search finds most bugs sooner, but it may pass one by.
            report = search(work, setup, number, "-E", "-m1000")
            if expected not in report:
                report = search(work, setup, number, "-E", "-m1000000")
            found = expected in report
            print(f"without {step}:", expected if found else f"NOT FOUND\n{report}")
            missed += not found
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
