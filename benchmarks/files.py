"""The time and memory that reading a large trace takes."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import simlib as sl
from benchmarks import Line
from benchmarks.calls import seconds


def _capture(path: Path) -> Iterator[Line]:
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"Time": np.sort(rng.uniform(0, 100, 10**6)), "Source": "10.0.0.1"})
    table["Destination"] = [f"10.0.1.{user}" for user in rng.integers(0, 50, 10**6)]
    table = table.assign(Protocol="UDP", Length=1242, Info="5000 > 443 Len=1200")
    stamps = pd.to_datetime(table.Time, unit="s", origin="2024-03-01")
    for kind, times in (("seconds", table.Time), ("ISO date-times", stamps)):
        table.assign(Time=times).to_csv(path, float_format="%.6f", index_label="No.")
        took = seconds(lambda _: sl.read_arrivals(path, slot=0.001))
        yield Line(f"A million-row Wireshark table, {kind}", took, "s", 3)


def _reports(path: Path) -> Iterator[Line]:
    row = np.arange(10**6)
    table = pd.DataFrame({"% time": row // 20 / 1000 + 0.0002, "cellId": 1, "IMSI": row % 20})
    sinr = np.random.default_rng(1).exponential(10, len(row))
    table = table.assign(RNTI=table.IMSI + 1, rsrp=3e-15, sinr=sinr, ComponentCarrierId=0)
    table.to_csv(path, sep="\t", float_format="%g", index=False)
    took = seconds(lambda _: sl.read_channels(path, 5, value="sinr", slot=0.001))
    yield Line("A million-row ns-3 report log", took, "s", 3)


def _matrix(path: Path) -> Iterator[Line]:
    cqi = np.random.default_rng(1).integers(0, 16, (21_000, 50))
    block = pd.DataFrame(cqi).to_csv(header=False, index=False).encode()  # 2.5 MB
    took = []
    for blocks in (10, 100):
        with path.open("wb") as file:
            file.writelines([block] * blocks)
        took.append(seconds(lambda _: sl.read_channels(path, 7)))
    yield Line("A 250 MB CQI matrix: time over that of a 25 MB one", took[1] / took[0], "×", 10)
    # This sees Python's and numpy's memory; pandas' parser holds one block's worth besides.
    tracemalloc.start()
    allowed = 5 * path.stat().st_size + sl.read_channels(path, 7).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Line("The same: peak memory over 5 × the file plus the result", peak / allowed, "×", 1)


def measure(folder: Path) -> Iterator[Line]:
    """Times are the median of three calls each."""
    with tempfile.TemporaryDirectory() as scratch:
        for part in (_capture, _reports, _matrix):
            yield from part(Path(scratch, "trace.csv"))
