"""Finished pieces on disk, one file per piece and policy. docs/methods.md gives the format."""

import dataclasses
import functools
import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from simlib import checks, engine, paper
from simlib.engine.pieces import Piece, run_piece
from simlib.engine.tally import Tally
from simlib.files import write_atomically
from simlib.fingerprint import fingerprint
from simlib.model import Trace
from simlib.policies import Policy

FORMAT = 1


@functools.cache
def _behaviour(policy: Policy) -> str:
    """A digest of what a built-in policy does on a short path, so an edited kernel is noticed."""
    [tally] = run_piece(Piece(paper.heterogeneous(6), 0, 0, 0, 2000), [policy])
    return hashlib.sha256(b"".join(map(np.ndarray.tobytes, tally))).hexdigest()


def policy_key(policy: Policy) -> dict[str, Any]:
    """What identifies a policy's results. Its display name does not."""
    rules = {"rules": [policy.matching.name, policy.rule.name], "window": policy.window}
    if policy.built_in:
        return rules | {"definition": policy.function.__name__, "behaviour": _behaviour(policy)}
    try:
        return rules | {"code": fingerprint(policy.function)}
    except Exception as error:
        raise TypeError(
            f"policy {policy.name!r} uses a value that cannot be recorded ({error}), so a cache "
            "could not tell when it changes; run it with cache=None"
        ) from None


def _described(source: Any) -> Any:
    if isinstance(source, Trace):
        return {"Trace": {"shape": source.shape, "sha256": source.digest}}
    return {type(source).__name__: dataclasses.asdict(source)}


def piece_key(piece: Piece, policy: dict[str, Any]) -> str:
    """Everything that affects a piece's counts, as JSON."""
    scenario = piece.scenario
    described = {
        "users": scenario.users,
        "servers": scenario.servers,
        "arrivals": _described(scenario.arrivals),
        "channels": _described(scenario.channels),
    }
    whole = piece._asdict() | {"scenario": described, "policy": policy, "engine": engine.VERSION}
    return json.dumps(whole, sort_keys=True)


def encode(key: str, tally: Tally) -> bytes:
    """A piece as a zip of .npy arrays, which `numpy.load` opens without pickle."""
    arrays = {"format": np.array(FORMAT), "key": np.frombuffer(key.encode(), np.uint8)}
    arrays |= tally._asdict()
    for name in ("max_delay", "delays"):  # differences of the sorted keys compress far better
        arrays[name] = np.array([np.diff(arrays[name][0], prepend=0), arrays[name][1]])
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return stream.getvalue()


def read_piece(path: str | os.PathLike[str]) -> tuple[str, Tally]:
    """The key and the counts in a stored piece. Raises if any byte of them is damaged."""
    with zipfile.ZipFile(path) as archive:
        # Reading a member whole checks its CRC before numpy believes its header.
        arrays = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }
    if arrays["format"] != FORMAT:
        raise ValueError(f"it has format {arrays['format']}, and this release reads {FORMAT}")
    for name in ("max_delay", "delays"):
        arrays[name][0] = arrays[name][0].cumsum()
    return arrays["key"].tobytes().decode(), Tally._make(arrays[name] for name in Tally._fields)


class Cache:
    """A folder of pieces. Sweeps may share one: equal keys mean equal content."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        checks.instance("cache", folder, (str, os.PathLike))
        self.folder = Path(folder).expanduser()
        self.complained = False
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"cache must be a folder, got {str(folder)!r}: {error}") from None

    def _path(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"

    def load(self, key: str) -> Tally | None:
        """The stored piece, or None if it must be computed."""
        path = self._path(key)
        try:
            stored_key, tally = read_piece(path)
            if stored_key != key:
                raise ValueError("it holds a different piece")
        except FileNotFoundError:
            return None
        except Exception as error:  # damage can surface as almost any error of zipfile or zlib
            checks.warn(f"cached piece {path} is damaged and will be recomputed: {error}")
            return None
        return tally

    def store(self, key: str, tally: Tally) -> None:
        """Keep a piece. A failed write costs the saving, not the sweep."""
        try:
            write_atomically(self._path(key), encode(key, tally))
        except OSError as error:
            if not self.complained:
                self.complained = True
                checks.warn(
                    f"could not write to the cache {self.folder} ({error}); the sweep goes on, "
                    "and pieces that were not saved will be computed again next time"
                )
