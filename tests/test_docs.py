"""The README and the manual: their code runs, and their links and lists are complete."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import scamodel as sca

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", *ROOT.glob("models/README.md"), *ROOT.glob("tutorials/README.md"), *MANUAL]
BLOCK = re.compile(r"^( *)```(?:python|py)\b.*?\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def script(text):
    """The Python blocks in order, each on the lines that it has in the page, so that a traceback finds it."""
    code = ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + textwrap.dedent(block[2])
    return code


def test_a_script_keeps_the_lines_of_its_page():
    text = "Title\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert script(text).splitlines() == ["", "", "a = 1", *[""] * 6, "b = a"]


@pytest.mark.parametrize("page", [page for page in PAGES if script(read(page))], ids=name)
def test_the_code_runs(page, tmp_path):
    # A process of its own, because a page may start workers or register an atom.
    file = tmp_path / f"{page.stem}_page.py"
    file.write_text(script(read(page)), encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        [sys.executable, file], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    if page == ROOT / "README.md":
        assert f"  # {run.stdout}" in read(page), "the README shows another output"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in MANUAL if f"]({name(page)}) |" not in read(ROOT / "README.md")] == []


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"^::: scamodel\.(\w+)$", read(ROOT / "docs/reference.md"), re.M)) == set(
        sca.__all__
    )
