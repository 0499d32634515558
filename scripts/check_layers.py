#!/usr/bin/env python3
"""Checks that each file of the library includes only from its own layer and those before it."""
import re
import sys
from pathlib import Path

LIBRARY = Path(__file__).resolve().parent.parent / "libtier"
ASSEMBLY = re.compile(r'__asm__\s*volatile|__asm__\("\.pushsection|uc_mcontext|__builtin_ia32')


def layers(library: Path) -> list[str]:
    """The folders, in the order in which meson.build enters them."""
    text = (library / "meson.build").read_text()
    core = text.partition("layers = [")[2].partition("]")[0]
    return re.findall(r"'(\w+)'", core) + re.findall(r"subdir\('(\w+)'\)", text)


def violations(library: Path) -> list[str]:
    order = layers(library)
    found = []
    for path in sorted(library.glob("*/**/*.[ch]")):
        own = path.relative_to(library).parts[0]
        if own not in order:
            found.append(f"{path}: meson.build does not list the layer {own}")
            continue
        for number, line in enumerate(path.read_text().splitlines(), 1):
            included = re.match(r'#include "(\w+)/', line)
            if included and included[1] not in order[:order.index(own) + 1]:
                found.append(f"{path}:{number}: {own} may not include from {included[1]}")
            if own != "arch" and ASSEMBLY.search(line):
                found.append(f"{path}:{number}: assembly and registers belong in arch")
    return found


if __name__ == "__main__":
    problems = violations(Path(sys.argv[1]) if len(sys.argv) > 1 else LIBRARY)
    sys.exit("\n".join(problems) or None)
