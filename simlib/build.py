"""Run the notebooks with papermill, to make every figure."""

import contextlib
import json
import logging
import os
import secrets
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from simlib import claims
from simlib.bundle import bundled, copy_missing
from simlib.files import write_atomically
from simlib.workers import checked_workers

_LONGEST = ("05_simulations.ipynb", "06_rare_events.ipynb")
_LONGEST_SOCKET_NAME = 103  # bytes, on macOS; Linux allows 107
_WIDGET = "application/vnd.jupyter.widget-view+json"
_PORTABLE = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def kernel_address(folder: str) -> dict[str, str]:
    """Where a new Jupyter kernel listens: on Unix sockets in a private `folder`, if it can.

    Jupyter releases the TCP ports that it picks before the kernel binds them. Now and then
    another kernel takes one in between, and the first dies.
    """
    stem = os.path.join(folder, secrets.token_hex(4))
    if os.name == "posix" and len(os.fsencode(f"{stem}-5")) <= _LONGEST_SOCKET_NAME:
        return {"transport": "ipc", "ip": stem}
    return {"transport": "tcp", "ip": "127.0.0.1"}


class _Kernels:
    """Starts this Python, whatever kernels the user has installed, and can end what it started."""

    def __init__(self, folder: str, progress: bool) -> None:
        argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        argv += ["--log-level=ERROR", "--HistoryManager.enabled=False"]
        # A user's IPython profile or plotting backend must not change the results.
        env = {"IPYTHONDIR": folder, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        # The floor's products are too small to gain from threads, which spin when cores are busy.
        env |= {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        env |= {} if progress else {"SIMLIB_PROGRESS": "0"}
        spec = json.dumps(_PORTABLE["kernelspec"] | {"argv": argv, "env": env})
        write_atomically(Path(folder, "python3", "kernel.json"), spec.encode())
        started: list[Any] = []

        class Manager(AsyncKernelManager):
            def __init__(self, **options: Any) -> None:
                specs = KernelSpecManager(kernel_dirs=[folder])
                super().__init__(**options, kernel_spec_manager=specs, **kernel_address(folder))
                started.append(self)

        self.manager_class, self.started = Manager, started

    def kill(self) -> None:
        for manager in self.started:
            if process := getattr(manager.provisioner, "process", None):
                process.kill()


def _joined(outputs: Iterable[Any]) -> list[Any]:
    """Printed text in one piece: where a kernel cuts it depends on timing."""
    joined: list[Any] = []
    for output in outputs:
        if joined and output.get("name") == joined[-1].get("name") == "stdout":
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def _tidied(notebook: Any) -> Any:
    """Without what belongs to one run: injected parameters, timings and progress bars."""
    notebook.metadata = nbformat.from_dict(_PORTABLE)
    notebook.cells = [
        cell
        for cell in notebook.cells
        if "injected-parameters" not in cell.metadata.get("tags", [])
    ]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in notebook.cells:
        cell.metadata = {
            key: value
            for key, value in cell.metadata.items()
            if key not in ("papermill", "execution") and value
        }
    for count, cell in enumerate(code, 1):
        cell.execution_count = count
        cell.outputs = _joined(output for output in cell.outputs if output.get("name") != "stderr")
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
            if _WIDGET in output.get("data", {}):  # its id is random, and its state is not kept
                del output.data[_WIDGET]
    return notebook


@contextlib.contextmanager
def _plain_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except papermill.PapermillExecutionError as error:
        cell = error.source.strip().partition("\n")[0]
        raise RuntimeError(f"{path}, in the cell `{cell}`: {error.ename}: {error.evalue}") from None
    except RuntimeError as error:  # the kernel died, or never answered
        raise RuntimeError(f"{path}: {error}") from None


def _run(path: Path, parameters: dict[str, Any], kernels: _Kernels) -> None:
    """Execute a notebook in place. It is left as it was if any cell fails."""
    declared = papermill.inspect_notebook(str(path))
    with _plain_errors(path):
        executed = papermill.execute_notebook(
            str(path),
            None,
            {name: value for name, value in parameters.items() if name in declared},
            kernel_name="python3",
            progress_bar=False,
            stderr_file=sys.stderr,
            resources={"metadata": {"path": str(path.parent)}},
            kernel_manager_class=kernels.manager_class,
            shutdown_kernel="immediate",
        )
    write_atomically(path, (nbformat.writes(_tidied(executed)) + "\n").encode())


def make_figures(out: Path, preset: str, cache: Path | None, scheduler: str | None) -> None:
    """Simulate, and write notebooks/, data/, figures/ and docs/claims.md under `out`.

    A notebook that is already in `out`/notebooks is run as it is, so edits are kept.
    """
    out = out.resolve()
    copy_missing("notebooks", out / "notebooks")
    parameters = {"fresh": True, "preset": preset, "root": str(out), "scheduler": scheduler}
    parameters["cache"] = cache and str(cache.resolve())
    began = time.monotonic()
    names = {path.name for path in bundled("notebooks").glob("*.ipynb")}
    order = [name for name in _LONGEST if name in names] + sorted(names - {*_LONGEST})
    # At full scale the first runs alone: it fills the cores itself, and it measures time.
    rounds = [order[:1], order[1:]] if preset == "paper" else [order]
    together = min(checked_workers(None), 4)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(together) as pool:
        kernels = _Kernels(folder, progress=preset == "paper")

        def run(name: str) -> None:
            # One write, so that two threads' lines do not mix.
            print(f"[{time.monotonic() - began:4.0f} s] {name}\n", end="", flush=True)
            _run(out / "notebooks" / name, parameters, kernels)

        futures = []
        try:
            for group in rounds:
                futures = [pool.submit(run, name) for name in group]
                for future in as_completed(futures):
                    future.result()
        finally:
            logging.disable(logging.CRITICAL)  # papermill would report the kernels that we end
            pool.shutdown(wait=False, cancel_futures=True)
            while not all(future.done() for future in futures):
                kernels.kill()
                time.sleep(0.05)
            logging.disable(logging.NOTSET)
    claims.write_table(out)
    print(f"[{time.monotonic() - began:4.0f} s] figures are in {out / 'figures'}")
