import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "models"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_each_model_is_listed_and_runs_to_convergence(path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    reports = [line for line in capsys.readouterr().out.splitlines() if " iterations, " in line]
    assert reports
    for line in reports:
        assert line.endswith(" iteration_limit" if line.startswith("conditional") else " converged")
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
