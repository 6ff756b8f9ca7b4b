"""The manual's examples run and print what it says, and its links and signatures are true."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import poissonfit as pf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(text_of(page))], ids=lambda page: page.stem
)
def test_examples(page, capsys):
    namespace = {"__name__": "__main__"}
    for code, output in EXAMPLE.findall(text_of(page)):
        exec(code, namespace)
        assert capsys.readouterr().out == output


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text_of(page)):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(page.parent / target), re.MULTILINE)
                assert anchor in [re.sub(r"\W+", "-", heading.lower()) for heading in headings]


def test_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


def test_reference_has_every_name_with_its_arguments():
    reference = text_of(ROOT / "docs" / "api.md")
    names = {*pf.__all__, *(f"models.{name}" for name in pf.models.__all__)} - {"models"}
    assert set(re.findall(r"`pf\.([\w.]+)", reference)) == names
    for name, listed in re.findall(r"`pf\.([\w.]+)\((.*?)\)`", reference):
        actual = inspect.signature(attrgetter(name)(pf)).parameters
        assert re.findall(r"\w+", listed) == list(actual)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^(pip install .*pytest.*?) +#", text_of(PAGES[0]), re.MULTILINE)
    assert command in text_of(ROOT / ".ci" / "run")
