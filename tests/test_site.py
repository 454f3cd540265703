"""The manual reads as plain Markdown, and builds into a site that needs no network."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sphmexhat as smh

ROOT = Path(__file__).parents[1]
LATER = '''

def later(pattern="*.fits"):
    """Keep |b| > 5 in *.fits, as `disc`s and `hemisphere` do, for l_ and x**2."""


__all__.append("later")
'''


def test_links_work_in_plain_markdown():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S)
        for link in re.findall(r"\]\((?!https:)([^)#]+)", prose):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The text of each page, built from a copy with one more guide, notebook and function."""
    for module in ("myst_nb", "furo"):
        pytest.importorskip(module)
    clone = tmp_path_factory.mktemp("site") / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "*venv", "build", "api"))
    (clone / "docs/later.md").write_text("# A later guide\n\nSee `smh.masks.later()`.\n")
    notebook = json.loads((clone / "notebooks/7-light-curve.ipynb").read_text("utf-8"))
    for cell in notebook["cells"][1:]:
        cell["source"] = ["raise SystemExit"]
    (clone / "notebooks/later.ipynb").write_text(json.dumps(notebook))
    with (clone / "sphmexhat/masks.py").open("a") as file:
        file.write(LATER)
    command = [sys.executable, "-m", "sphinx", "-W", "-q", "-c", "docs", ".", "build/site"]
    run = subprocess.run(command, cwd=clone, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    folder = clone / "build/site"
    return {
        path.relative_to(folder).as_posix(): path.read_text("utf-8")
        for path in folder.rglob("*")
        if path.suffix in (".html", ".css") or path.name == "searchindex.js"
    }


@pytest.mark.manual
def test_the_site(site):
    """All in one test, since each parallel worker would build a site of its own."""
    index = site["docs/index.html"]
    captions = re.findall(r'class="caption-text">(\w+)', index)
    assert captions == ["Tutorials", "Guides", "Method", "Reference"]
    places = [index.index(text) for text in ("notebooks/later", ">Guides<", "A later guide")]
    assert places == sorted(places) and places[-1] < index.index(">Method<")
    assert "<img" in site["notebooks/later.html"] and "docs/index.html" in site["index.html"]

    for name in set(smh.__all__) - {"masks"}:
        kind = "classes" if name[0].isupper() else "functions"
        assert f'id="sphmexhat.{name}"' in site[f"docs/api/{kind}/{name}.html"]
    assert len({name.lower() for name in site}) == len(site)
    estimator = site["docs/api/classes/SkyEstimator.html"]
    assert "SkyEstimator.__call__" in estimator and "SkyEstimator.pipeline" not in estimator
    assert "api/masks/later.html#sphmexhat.masks.later" in site["docs/later.html"]
    later = re.sub("<.*?>", "", site["docs/api/masks/later.html"])
    assert "Keep |b| &gt; 5 in *.fits, as discs and hemisphere do, for l_ and x**2." in later
    assert "24% of the sky" in site["docs/api/commands/mask.html"]
    assert all(word in site["searchindex.js"] for word in ('"--fwhm"', '"later"', '"ell_eff"'))

    remote = r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//|url\(["\']?https?:'
    assert [name for name, text in site.items() if re.search(remote, text)] == []
