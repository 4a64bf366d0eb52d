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


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([\w/.]+\.md)", page.read_text(encoding="utf-8"))
    ]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_the_reference_names_the_whole_interface():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    arguments = list(inspect.signature(cvxvi.Problem.solve).parameters)[1:]
    assert not [name for name in [*cvxvi.__all__, *arguments] if f"`{name}" not in text]
