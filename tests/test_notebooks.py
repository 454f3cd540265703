"""The notebooks run without data, and their saved outputs are from real data and fit to publish."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def load(path):
    return json.loads(path.read_text(encoding="utf-8"))


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def printed(notebook):
    return "".join("".join(output.get("text", "")) for output in outputs(notebook))


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_notebooks_are_numbered_in_order():
    names = sorted(path.name for path in FOLDER.glob("*.ipynb"))
    assert [name[0] for name in names] == list("123456789")[: max(len(names), 8)]
    assert all(name in (FOLDER.parent / "docs/index.md").read_text("utf-8") for name in names)


@each_notebook
def test_saved_outputs(path):
    notebook = load(path)
    assert path.stat().st_size < 1e6
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"(^|[\s'\"])/\w+/", "".join(text)), "an output holds a path"

    introduction = "".join(notebook["cells"][0]["source"])
    used = re.match(r"Data: (\S+)\n", printed(notebook))
    assert used and used[1] in introduction, "the outputs are not from the credited file"


@each_notebook
def test_links(path):
    prose = [cell for cell in load(path)["cells"] if cell["cell_type"] == "markdown"]
    links = re.findall(r"\]\((.+?)\)", "".join("".join(cell["source"]) for cell in prose))
    assert links and all(link.startswith("https:") or (FOLDER / link).exists() for link in links)


@pytest.mark.manual
@each_notebook
def test_runs_on_a_simulation(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "import sacc" in path.read_text(encoding="utf-8"):
        pytest.importorskip("sacc")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("SPHMEXHAT_TEST_DATA", raising=False)
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert "this run uses a simulation" in printed(notebook)
    assert count_figures(notebook) == count_figures(load(path)) > 0
