import re
import shlex

import pytest

import physarum_fem as pf
from physarum_fem.case import schema
from support import ROOT, physarum, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("python")
def test_the_python_examples_run(folder, page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["pf"] is pf


@pages_with("toml")
def test_the_case_files_solve(folder, page):
    for text in blocks(page, "toml"):
        assert pf.run(write("a.toml", text)).summary["status"] == "converged"


def test_the_commands_run(folder):
    (lines,) = blocks(ROOT / "docs/commands.md", "sh")
    assert [physarum(*shlex.split(line, comments=True)[1:]) for line in lines.splitlines()] == [
        0
    ] * 6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]


def test_every_key_and_public_name_is_documented():
    text = " ".join(page.read_text() for page in PAGES)
    keys = [key for section in schema.Section.__subclasses__() for key in section.model_fields]
    names = [name for name in [*pf.__all__, *pf.graph.__all__] if not name.endswith("State")]
    assert [name for name in [*keys, *names] if not re.search(rf"\b{name}\b", text)] == []
    assert all(getattr(pf, name) for name in pf.__all__)
