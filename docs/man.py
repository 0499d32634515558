#!/usr/bin/env python3
"""man.py SECTION VERSION SUMMARY PAGE...: prints pages of the manual as one man page.

It knows the Markdown that those pages use: headings, paragraphs, flat lists, fenced code, tables,
code spans and links. The first page's opening code block is the synopsis.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

BLOCK = re.compile(r"^```.*?^```$|(?:^[^\n]+\n?)+", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\[([^]]+)\]\([^)]*\)")


def literal(text: str) -> str:
    for plain, escape in [("\\", r"\e"), ("-", r"\-"), ("'", r"\(aq"), ("~", r"\(ti")]:
        text = text.replace(plain, escape)
    return re.sub(r"^\.", r"\\&.", text, flags=re.MULTILINE)


def prose(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"\\fB\1\\fP", literal(" ".join(text.split())))


def table(block: str) -> Iterator[str]:
    """A terminal is too narrow for columns of prose, so each row becomes a tagged paragraph."""
    heads, _, *rows = (line.strip("|").split("|") for line in block.splitlines())
    for tag, meaning, *others in rows:
        yield from (".TP", prose(tag), prose(meaning))
        for head, cell in zip(heads[2:], others):
            yield from (".br", prose(f"{head.strip()}: {cell}"))


def convert(block: str) -> Iterator[str]:
    if block.startswith("#"):
        yield ".SH " + literal(block.lstrip("# ").replace("`", "").upper())
    elif block.startswith("```"):
        yield from (".PP", ".EX", *map(literal, block.splitlines()[1:-1]), ".EE")
    elif block.startswith("|"):
        yield from table(block)
    elif block.startswith("- "):
        for item in re.split(r"^- ", block, flags=re.MULTILINE)[1:]:
            yield from (r".IP \(bu 2", prose(item))
    else:
        yield from (".PP", prose(block))


def main(section: str, version: str, summary: str, *pages: str) -> None:
    text = re.sub(r"<!--.*-->\n", "", "\n".join(Path(page).read_text() for page in pages))
    text = LINK.sub(r"\1", text)
    _title, synopsis, *blocks = (block.strip() for block in BLOCK.findall(text))
    calls = re.findall(r"\b(tier_\w+)\(", synopsis)
    print(f'.TH TIER {section} "" "libtier {version}"\n.nr HY 0\n.nh\n.ad l')
    print(f".SH NAME\n{', '.join(['tier', *calls])} \\- {summary}")
    other = "tier(3), for the counters" if section == "1" else "tier(1), for the settings"
    for block in ["# Synopsis", synopsis, "# Description", *blocks, "# See also", other]:
        print(*convert(block), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
