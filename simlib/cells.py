"""The standard cells of `compare`: a base cell, and others that each change one thing in it.

They are fixed, so that comparisons made at different times can be set side by side.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from simlib import paper
from simlib.model import FrameArrivals, IidArrivals, MarkovArrivals, RateChannels, Scenario

RATES = (0, 1, 2, 4, 6)  # packets that a link carries in a slot
NEAR = (0.05, 0.1, 0.2, 0.35, 0.3)  # the chance of each rate, for users 0, 2, 4...
FAR = (0.3, 0.35, 0.2, 0.1, 0.05)


def bursts(batch: int) -> MarkovArrivals:
    """The paper's bursts, with `batch` packets in each slot of a burst."""
    return MarkovArrivals(batch, paper.ARRIVALS.transition)


def five_rates(laws: Any = (NEAR, FAR), correlation: float = 0) -> RateChannels:
    """Links over RATES. A link keeps its rate with chance `correlation`, and else draws anew."""
    if not correlation:
        return RateChannels(RATES, laws)
    redrawn = (1 - correlation) * np.asarray(laws)[:, None, :]
    return RateChannels(RATES, transition=correlation * np.eye(len(RATES)) + redrawn)


def standard_cells(drop: bool = True) -> list[Scenario]:
    """The cells that docs/comparing.md lists. With `drop`, late packets are discarded."""
    base = Scenario(20, bursts(18), five_rates(), deadline=2, drop=drop)
    changes: dict[str, dict[str, Any]] = {
        "base": {},
        "equal rates": {"channels": five_rates(np.mean([NEAR, FAR], axis=0))},
        "very unequal rates": {
            "channels": five_rates([(0, 0.05, 0.1, 0.35, 0.5), (0.35, 0.4, 0.2, 0.05, 0)])
        },
        "slow links": {"channels": five_rates(correlation=0.9)},
        "single large batches": {"arrivals": IidArrivals(36, 1 / 12)},
        "video frames": {"arrivals": FrameArrivals(16.67, 50, spread=0.105, jitter=2)},
        "short deadline": {"deadline": 0},
        "near users urgent": {"deadline": [1, 4]},
        "far users urgent": {"deadline": [4, 1]},
        "heavy load": {"arrivals": bursts(24)},
        "small cell": {"users": 10, "servers": 10},
        "large cell": {"users": 24, "servers": 24},
    }
    return [replace(base, name=name, **change) for name, change in changes.items()]
