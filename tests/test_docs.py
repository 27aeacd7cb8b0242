"""Every Python example in the README and docs/ runs. The examples of a page share their names."""

import re
import sys
import types
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxbandit as jb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted((ROOT / "docs").rglob("*.md"))


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def case(page):
    plays_long = page.name == "main-claim.md"
    return pytest.param(page, id=page.name, marks=pytest.mark.optimised(plays_long))


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), vars(module))
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    names = {page.relative_to(ROOT).as_posix() for page in PAGES} - {"README.md"}
    assert not {name for name in names if f"]({name})" not in readme}


def test_the_changelog_and_the_citation_are_of_this_version():
    assert f"\n## {jb.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {jb.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
