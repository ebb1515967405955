"""The Markdown files name only pages, headings, paths and functions that exist."""

import re

from rigs.harness import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("tuning/*.md"), *ROOT.glob("tests/**/*.md")])
FOLDERS = "src|tests|web|docs|benches|examples|monitoring|packaging|tuning|fuzz"


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def links(page):
    """Each relative link, with the file and the anchor that it leads to."""
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    found = [(page, *link) for page in PAGES for link in links(page)]
    broken = [
        f"{page.relative_to(ROOT)}: {link}"
        for page, link, target, anchor in found
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert found and broken == []


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    assert set(ROOT.glob("docs/**/*.md")) - {target for _, target, _ in links(index)} == {index}


def test_every_path_exists():
    named = [(page, path) for page in PAGES for path in re.findall(rf"`((?:{FOLDERS})/[\w./-]*)[` ]", prose(page))]
    missing = [f"{page.relative_to(ROOT)}: {path}" for page, path in named if not (ROOT / path).exists()]
    assert named and missing == []


def test_the_contributors_guide_names_functions_where_they_are():
    guide = prose(ROOT / "CONTRIBUTING.md")
    steps = re.findall(r"(?m)^\| \w+ \| `(src/\S+)` \| (.*?) \|", guide)
    mentions = [(path, cell) for cell, path in re.findall(r"(`[\w:]+`),? in `(src/\S+\.rs)`", guide)]
    missing = [
        f"{path}: {name}"
        for path, cell in steps + mentions
        for name in re.findall(r"\w+", cell)
        if not re.search(rf"\b(fn|struct|enum|impl(<.*>)?) {name}\b", (ROOT / path).read_text())
    ]
    assert steps and mentions and missing == []
