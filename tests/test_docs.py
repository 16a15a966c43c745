"""The Markdown files: their links lead somewhere, and every page and example can be found."""

import doctest
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
# The folders that .gitignore names hold environments and runs, with other people's pages.
IGNORED = [line.strip("/") for line in (ROOT / ".gitignore").read_text().split()]
FOLDERS = [path for path in ROOT.iterdir() if path.is_dir() and not any(map(path.match, [".git", *IGNORED]))]
PAGES = sorted([*ROOT.glob("*.md"), *(page for folder in FOLDERS for page in folder.rglob("*.md"))])


def blocks(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    tokens, seen = blocks(page), Counter()
    for opening, heading in pairwise(tokens):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children if part.type in ("text", "code_inline"))
            name = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            yield f"{name}-{seen[name]}" if seen[name] else name
            seen[name] += 1


def links(page):
    """Each relative link or image: as it is written, its file, and its anchor."""
    for part in (part for block in blocks(page) for part in block.children or []):
        if (link := part.attrs.get("href") or part.attrs.get("src")) and not (url := urlsplit(link)).scheme:
            yield link, (page.parent / unquote(url.path) if url.path else page).resolve(), unquote(url.fragment)


def broken_links(page):
    return [
        link
        for link, file, anchor in links(page)
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors(file))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    assert broken_links(page) == []


def test_a_broken_link_is_found_wherever_it_stands(tmp_path):
    (tmp_path / "other.md").write_text("# The `eval` command, v1.0\n## Files\n## Files\n```bash\n# comment\n```\n")
    (page := tmp_path / "page.md").write_text(
        "# Top\n[a](#top) [b](other.md#the-eval-command-v10) [c](other.md#files-1) [d](https://example.com/no)\n"
        "`[code](no.md)` [over two\nlines](gone.md) ![image](gone.png) [e](#files) [f][named]\n\n"
        "| Table |\n|---|\n| [g](other.md#comment) |\n\n[named]: other.md#files-2\n"
    )
    assert broken_links(page) == ["gone.md", "gone.png", "#files", "other.md#files-2", "other.md#comment"]


@pytest.mark.parametrize(("index", "pattern"), [("README.md", "docs/*.md"), ("examples/README.md", "examples/[a-z]*")])
def test_the_index_is_complete(index, pattern):
    linked = [file for _, file, _ in links(ROOT / index)]
    entries = [entry.resolve() for entry in ROOT.glob(pattern)]
    assert entries and [entry.name for entry in entries if not any(f.is_relative_to(entry) for f in linked)] == []


def test_the_example_of_a_reward_prints_what_the_page_says():
    (session,) = (block.content for block in blocks(ROOT / "docs/rewards.md") if block.info == "pycon")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(session, {}, "rewards.md", None, 0))
    assert result.attempted and not result.failed
