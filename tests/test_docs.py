"""Run the manual: its Python, its scenario files and its `hstc` commands, in order."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests import routes_table

ROOT = Path(__file__).parents[1]
MANUAL, TABLES = (sorted(ROOT.glob(x)) for x in ("docs/*.md", "docs/tables/*.md"))
PAGES = {path.name: path for path in [ROOT / "README.md", *MANUAL, *TABLES]}


def blocks_of(page):
    return re.findall(r"```(python|toml|sh)\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page != "README.md"))
        for page in PAGES
        if blocks_of(page)
    ],
)
def test_a_page_works_as_written(page, hstc, capsys):
    shutil.copytree(ROOT / "samples", "samples")
    names = {}
    for language, code in blocks_of(page):
        if language == "toml" or re.match(r"# \w+\.py\n", code):
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
            promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
            assert capsys.readouterr().out.splitlines() == promised
        else:
            for command in re.findall(r"^hstc (.*)$", code.replace("\\\n", ""), re.MULTILINE):
                status, _, remarks = hstc(*shlex.split(command, comments=True))
                assert status == 0, remarks
                assert "warning" not in remarks


def test_the_table_of_routes_is_the_codes():
    assert routes_table.page() == PAGES["routes.md"].read_text("utf-8")


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)$", path.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = [*PAGES.values(), ROOT / "docs" / "tutorial.ipynb"]
    for path in pages:
        links = re.findall(r'\]\((?!https?:)([^)#"]*)#?([^)"]*)', path.read_text("utf-8"))
        for name, anchor in links:
            target = path.parent / (name or path.name)
            assert target.exists(), f"{path.name} links to {name}"
            assert not anchor or anchor in anchors_of(target), f"{path.name}: {name}#{anchor}"
    readme = PAGES["README.md"].read_text("utf-8")
    unlisted = [x.name for x in pages[1:] if x.relative_to(ROOT).as_posix() not in readme]
    assert unlisted == ["index.md", "upgrading.md"]  # the site's copies of README and CHANGELOG


def test_the_gallery_shows_every_figure_of_results():
    gallery = PAGES["gallery.md"].read_text("utf-8")
    figures = {path.name for path in (ROOT / "docs" / "figures").glob("*.png")}
    assert set(re.findall(r"\]\(figures/(.*?)\)", gallery)) == figures
