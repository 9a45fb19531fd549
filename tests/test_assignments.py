"""The student copies hold no answers, and their checks tell a solved exercise from an open one."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

from simlib.cli.build import kernel_address
from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
WITH_EXERCISES = [path for path in NOTEBOOKS if path.name[:2] not in ("08", "10")]


def tagged(cell, tag):
    return tag in cell.metadata.get("tags", [])


@pytest.fixture(scope="module")
def handout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("handout")
    settings = [f"HANDOUT={folder}", f"BIN={Path(sys.executable).parent}", "READY="]
    subprocess.run(["make", "assignments", *settings], cwd=ROOT, check=True, capture_output=True)
    return folder / "notebooks"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_copy_lacks_just_the_solutions_and_outputs(handout, path):
    ours, theirs = (nbformat.read(each, 4).cells for each in (path, handout / path.name))
    assert [c.source for c in theirs] == [c.source for c in ours if not tagged(c, "solution")]
    assert not any(cell.get("outputs") or "**Solution" in cell.source for cell in theirs)


def solutions(path):
    """The code that solves each exercise."""
    code = []
    for cell in nbformat.read(path, 4).cells:
        if tagged(cell, "solution") and cell.cell_type == "code":
            code.append(cell.source)
        if tagged(cell, "check"):
            yield "\n".join(code)
            code = []


@pytest.mark.parametrize("path", WITH_EXERCISES, ids=lambda path: path.stem)
def test_a_check_fails_until_its_exercise_is_solved(handout, path, tmp_path_factory):
    copy = nbformat.read(handout / path.name, 4)
    checks = [cell.source for cell in copy.cells if tagged(cell, "check")]
    assert len(checks) == sum(cell.source.count("### Exercise") for cell in copy.cells) >= 3

    # The copy first runs as it is handed out. Then each exercise is solved, and checked again.
    for solution, check in zip(solutions(path), checks, strict=True):
        copy.cells += [nbformat.v4.new_code_cell(source) for source in (solution, check)]
    kernel = AsyncKernelManager(**kernel_address(str(tmp_path_factory.mktemp("kernel"))))
    client = NotebookClient(copy, kernel, allow_errors=True, shutdown_kernel="immediate")
    client.execute(cwd=handout, cleanup_kc=True)

    for cell in copy.cells:
        errors = [output.ename for output in cell.get("outputs", []) if "ename" in output]
        assert errors == (["AssertionError"] if tagged(cell, "check") else []), cell.source
