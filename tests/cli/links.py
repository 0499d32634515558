"""The links between the pages of the manual lead to files and headings that exist."""

import re

from common import SOURCE, Case, main

LINK = re.compile(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def broken_links(root):
    broken = []
    for page in [*root.glob("*.md"), *root.glob("docs/*.md")]:
        for path, anchor in LINK.findall(page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or anchor and anchor not in anchors(target):
                broken.append(f"{page.name}: {path}#{anchor}")
    return broken


class Links(Case):
    def test_the_manual(self):
        self.assertEqual(broken_links(SOURCE), [])

    def test_finds_broken_links(self):
        root = self.scratch()
        (root / "a.md").write_text("# It's `on`\n[a](#its-on) [b](b.md) [c](a.md#off) [d](x://y)")
        self.assertEqual(broken_links(root), ["a.md: b.md#", "a.md: a.md#off"])


if __name__ == "__main__":
    main()
