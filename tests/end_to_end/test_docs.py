"""Every Python block in the README and the manual runs, and prints what its comments say."""

import inspect
import re
from pathlib import Path

import pytest

import cvxvi

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_blocks(page, capsys):
    names = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", block)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r'(?:\]\(|src=")([\w/.-]*)(?:#([\w-]+))?[)"]', prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    text = PAGES[0].read_text(encoding="utf-8")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text]


def test_the_gallery_lists_every_example():
    text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    imported_by_traffic = {"routes.py", "tntp.py"}
    names = {path.name for path in (ROOT / "examples").glob("*.py")} - imported_by_traffic
    assert not [name for name in names if name not in text]


def test_the_reference_names_the_whole_interface():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    arguments = list(inspect.signature(cvxvi.Problem.solve).parameters)[1:]
    assert not [name for name in [*cvxvi.__all__, *arguments] if f"`{name}" not in text]
