"""The notebooks run, and what is stored in them is fit to read."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text_of(notebook):
    return "\n".join(o.get("text", "") + o.get("data", {}).get("text/plain", "") for o in outputs(notebook))


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"]


@each_notebook
def test_it_runs_to_the_stored_statuses_and_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))  # no start-up files, and no history left
    stored, fresh = nbformat.read(path, as_version=4), nbformat.read(path, as_version=4)
    NotebookClient(fresh, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    statuses = re.compile(r"converged|iteration_limit|time_limit|stalled|unbounded|failed")
    assert statuses.findall(text_of(fresh)) == statuses.findall(text_of(stored))
    assert pictures(fresh) == pictures(stored)
    assert not re.search(r"\w+Warning", text_of(fresh))


@each_notebook
def test_it_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) >= 1
    assert complaints(notebook) == []
    assert not re.search(r"(?:^|[\s'\"])/\w+/|[A-Z]:\\", text_of(notebook)), "an output shows a path"
    assert path.stat().st_size < 200_000


@each_notebook
def test_it_is_listed_and_its_links_lead_to_files(path):
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
    cells = nbformat.read(path, as_version=4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\(([\w./]+\.(?:md|py|ipynb))", prose)
    assert [target for target in targets if not (FOLDER / target).exists()] == []
