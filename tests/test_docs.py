"""The manual: its examples run, its links work, and it covers all keys and examples."""

import re
import shlex

import pytest

import physarum_fem as pf
from physarum_fem.case import schema
from support import ROOT, physarum, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page, language):
    """The contents of a page's code blocks in one language."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchor_of(heading):
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def pages_with(language):
    """A mark that runs a test on each page with code in this language."""
    # Other tests run these two pages, in a Jupyter kernel and under MPI.
    elsewhere = ("tutorial", "worked-examples")
    pages = [page for page in PAGES if code_blocks(page, language) and page.stem not in elsewhere]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_the_python_examples_run(folder, page):
    names = {}
    exec("\n".join(code_blocks(page, "python")), names)
    assert names["pf"] is pf


@pages_with("toml")
def test_the_case_files_solve(folder, page):
    for text in code_blocks(page, "toml"):
        assert pf.run(write("a.toml", text)).summary["status"] in ("converged", "reached_time")


def test_the_commands_run(folder):
    (lines,) = code_blocks(ROOT / "docs/commands.md", "sh")
    commands = [shlex.split(line, comments=True) for line in lines.splitlines()]
    statuses = [physarum(*arguments) for _, *arguments in commands]
    assert statuses == [0] * 6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_has_a_target(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [anchor_of(heading) for heading in headings]


def test_each_page_is_in_one_section_of_the_readme():
    sections = (ROOT / "README.md").read_text().partition("## Manual")[2].split("\n### ")[1:]
    assert [text.splitlines()[0] for text in sections] == ["Learn", "Do", "Look up", "Understand"]
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", "".join(sections))
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_every_key_is_documented():
    text = " ".join(page.read_text() for page in PAGES)
    keys = [key for section in schema.Section.__subclasses__() for key in section.model_fields]
    assert [key for key in keys if not re.search(rf"\b{key}\b", text)] == []


def test_the_gallery_has_every_example_with_its_picture():
    text = (ROOT / "docs/gallery.md").read_text()
    pairs = re.findall(r"\(images/(\w+)\.\w+\)\n\n\[(\w+)\.toml\]", text)
    names = sorted(path.stem for path in (ROOT / "physarum_fem/examples").glob("*.toml"))
    assert sorted(pairs) == [(name, name) for name in names]


def test_every_picture_is_shown():
    text = " ".join(page.read_text() for page in PAGES)
    names = [path.name for path in ROOT.glob("docs/images/*")]
    assert [name for name in names if f"images/{name}" not in text] == []
