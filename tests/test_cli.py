import json
import signal
import subprocess

import nbformat
import psutil
import pytest

import simlib as sl
from simlib import build, bundle
from simlib.cli import main
from tests.helpers import is_running, python, wait_until


def test_version_and_help(capsys):
    for flag, text in (("--version", sl.__version__), ("--help", "notebooks")):
        with pytest.raises(SystemExit, match="0"):
            main([flag])
        assert text in capsys.readouterr().out


def test_copying_notebooks_keeps_edits(tmp_path, capsys):
    (tmp_path / "01_model.ipynb").write_text("my edit")
    assert main(["notebooks", str(tmp_path)]) == 0
    assert (tmp_path / "01_model.ipynb").read_text() == "my edit"
    assert len(list(tmp_path.iterdir())) == 8
    assert "kept your version" in capsys.readouterr().out


def test_errors_are_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["figures", "--out", str(tmp_path / "file")]) == 1
    assert main(["figures", "--out", str(tmp_path), "--scheduler", "nonsense://127.0.0.1"]) == 1
    assert [line[:8] for line in capsys.readouterr().err.splitlines()] == ["simlib: "] * 2


def write_notebook(path, source):
    parameters = nbformat.v4.new_code_cell("fresh = False", metadata={"tags": ["parameters"]})
    notebook = nbformat.v4.new_notebook(cells=[parameters, nbformat.v4.new_code_cell(source)])
    notebook.metadata.kernelspec = {"name": "python3", "language": "python", "display_name": "x"}
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)


@pytest.fixture
def only_notebook(tmp_path, monkeypatch):
    for module in (build, bundle):
        monkeypatch.setattr(module, "bundled", lambda folder: tmp_path / folder)
    return tmp_path / "notebooks" / "only.ipynb"


def test_the_users_kernels_are_not_used(only_notebook, tmp_path, monkeypatch):
    broken = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    broken.parent.mkdir(parents=True)
    broken.write_text(json.dumps({"argv": ["false"], "language": "python", "display_name": "x"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    write_notebook(only_notebook, "print(fresh, end='', flush=True); print()")
    assert main(["figures", "--out", str(tmp_path)]) == 0
    default, cell = nbformat.read(only_notebook, 4).cells
    assert (default.source, cell.outputs[0].text) == ("fresh = False", "True\n")


def test_a_failing_notebook_is_named_and_left_alone(only_notebook, tmp_path, capsys):
    write_notebook(only_notebook, "1 / 0")
    before = only_notebook.read_bytes()
    assert main(["figures", "--out", str(tmp_path)]) == 1
    assert "only.ipynb, in the cell `1 / 0`: ZeroDivisionError" in capsys.readouterr().err
    assert only_notebook.read_bytes() == before


def test_ctrl_c_ends_the_command_and_its_kernels(tmp_path):
    write_notebook(
        tmp_path / "notebooks" / "05_simulations.ipynb", "open('busy', 'w')\nwhile True: pass"
    )
    command = "from simlib.cli import main; raise SystemExit(main())"
    with python("-c", command, "figures", "--out", tmp_path, stderr=subprocess.PIPE) as process:
        wait_until((tmp_path / "notebooks" / "busy").exists)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert "Traceback" not in process.stderr.read()
    assert children
    assert not any(map(is_running, children))
