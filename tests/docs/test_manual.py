import re
import shutil

import pytest

from tests.conftest import available
from tests.docs import pages, reference
from tests.docs.pages import ROOT

DOCS = ROOT / "docs"
TASKS = [DOCS / "tutorial.md", *sorted(DOCS.glob("how-to/*.md"))]
ALL_PAGES = sorted(
    [*ROOT.glob("*.md"), *DOCS.rglob("*.md"), *ROOT.glob("examples/**/*.md"), *ROOT.glob("tests/*/*.md")]
)


@pytest.mark.parametrize("page", TASKS, ids=lambda page: page.stem)
def test_the_page_works_as_written(page, tmp_path, full):
    steps = pages.steps_of(page.read_text(), full)
    assert steps
    if pages.needs_root(steps):
        available("embedded")
    if pages.needs_p4c(steps) and not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c is not installed")
    pages.run(steps, tmp_path)


@pytest.mark.parametrize(
    "block",
    ["$ false", "$ echo 5 lost\n0 lost", "$ echo s2\ns1", "$ echo a; echo b\nb\na", "$ echo 10.0.0.2\n10.0.0.1"],
)
def test_a_page_that_is_wrong_fails(block, tmp_path):
    with pytest.raises(AssertionError, match=r"exited with|did not print"):
        pages.run(pages.steps_of(f"```console\n{block}\n```\n"), tmp_path)


def test_the_reference_is_what_the_code_says():
    stale = [page.name for page, text in reference.pages().items() if page.read_text() != text]
    assert not stale, "run `python -m tests.docs.reference`"


def prose(page):
    return pages.BLOCK.sub("", page.read_text())


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def leads_somewhere(folder, link, own=None):
    path, _, anchor = link.partition("#")
    target = folder / path if path else own
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_leads_somewhere():
    links = [(page, link) for page in ALL_PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))]
    assert len(links) > 100
    assert [(page.name, link) for page, link in links if not leads_somewhere(page.parent, link, page)] == []


def test_every_page_that_the_code_names_exists():
    folders = ("bench", "controller", "examples", "hitless", "p4src", "topo")
    files = [file for folder in folders for kind in ("py", "p4") for file in (ROOT / folder).rglob(f"*.{kind}")]
    named = [(file, link) for file in files for link in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text())]
    assert named and [(file.name, link) for file, link in named if not leads_somewhere(ROOT, link)] == []
