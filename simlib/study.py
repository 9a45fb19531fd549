"""What the notebooks share: stored tables, figures and claims, and the scale of a preset."""

import contextlib
import io
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from simlib import checks, plots
from simlib.bundle import PRESETS, bundled
from simlib.files import write_atomically
from simlib.model import Scenario
from simlib.policies import Policies
from simlib.sweeps import sweep
from simlib.workers import dask_client

FORMAT = 1
T = TypeVar("T")


def _default_root(preset: str) -> Path:
    here = Path.cwd()
    root = here.parent if here.name == "notebooks" else here
    return root if preset == "paper" else root / "build" / preset


class Study:
    """One notebook's results, kept in `root`/data and `root`/figures.

    With `fresh`, every table is computed again and every figure rewritten. Without it, tables
    are read from there (or from the copy inside the package) and only what is missing is made.
    """

    def __init__(
        self,
        name: str,
        fresh: bool = False,
        preset: str = "paper",
        root: str | None = None,
        cache: str | None = None,
        scheduler: str | None = None,
    ) -> None:
        checks.instance("fresh", fresh, bool)
        self.name, self.fresh, self.cache, self.scheduler = name, fresh, cache, scheduler
        self.preset = checks.choice("preset", preset, PRESETS)
        self.root = _default_root(preset) if root is None else Path(root)
        self.claims: dict[str, tuple[str, ...]] = {}

    def scale(self, paper: T, quick: T) -> T:
        """The value for this study's preset."""
        return paper if self.preset == "paper" else quick

    def table(
        self, name: str, compute: Callable[[], pd.DataFrame], **parameters: Any
    ) -> pd.DataFrame:
        """The stored table `name`, or `compute()` if the study is fresh or `parameters` differ.

        The parameters are recorded beside the CSV. The table is always returned as it reads back,
        so a notebook shows the same whether it simulated or not.
        """
        record = json.dumps({"format": FORMAT, "parameters": parameters}, default=_described) + "\n"
        path = self.root / "data" / f"{name}.csv"
        for stored in () if self.fresh else (path, bundled("data") / path.name):
            with contextlib.suppress(FileNotFoundError):
                if stored.with_suffix(".json").read_text("utf-8") == record:
                    return pd.read_csv(stored)
        content = compute().to_csv(index=False, float_format="%.6g", lineterminator="\n").encode()
        # An experiment with other parameters must not replace the stored results.
        if self.fresh or not path.exists():
            path.with_suffix(".json").unlink(missing_ok=True)
            write_atomically(path, content)
            write_atomically(path.with_suffix(".json"), record.encode())
        return pd.read_csv(io.BytesIO(content))

    def file(self, name: str) -> Path:
        """Where the table `name` is stored."""
        path = self.root / "data" / f"{name}.csv"
        return path if path.exists() else bundled("data") / path.name

    def run(self, sweeper: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Call `sweep` or `rare_sweep` through this study's cache and cluster."""
        with dask_client(self.scheduler) as client:
            return sweeper(*arguments, cache=self.cache, executor=client, **options)

    def sweep(
        self, name: str, scenarios: Iterable[Scenario], policies: Policies, **options: Any
    ) -> pd.DataFrame:
        """A stored `sweep` of built-in policies, through this study's cache and cluster."""
        scenarios = list(scenarios)

        def compute() -> pd.DataFrame:
            return self.run(sweep, scenarios, policies, **options)

        return self.table(name, compute, scenarios=scenarios, policies=policies, **options)

    def figure(self, name: str, drawn: Figure) -> None:
        """Keep a figure as figures/`name`.pdf and .png."""
        stem = self.root / "figures" / name
        if self.fresh or not os.path.exists(f"{stem}.png"):
            plots.save(drawn, stem)

    def claim(self, where: str, claim: str, check: str, measured: str, verdict: str) -> None:
        """Show one of the paper's claims with its outcome, and keep it for the claims table."""
        print(f"{where}: {claim}\n  measured: {measured}\n  verdict: {verdict}")
        self.claims[claim] = where, claim, check, measured, verdict
        if self.fresh:
            table = pd.DataFrame(
                self.claims.values(), columns=["where", "claim", "check", "measured", "verdict"]
            )
            path = self.root / "data" / f"claims_{self.name}.csv"
            write_atomically(path, table.to_csv(index=False, lineterminator="\n").encode())


def _described(value: Any) -> Any:
    if isinstance(value, Scenario):
        return {
            "users": value.users,
            "servers": value.servers,
            "arrivals": value.arrivals,
            "channels": value.channels,
        }
    if is_dataclass(value) and not isinstance(value, type):
        return {type(value).__name__: asdict(value)}
    return value.tolist() if hasattr(value, "tolist") else list(value)
