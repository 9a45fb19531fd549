"""The system: users' arrivals, their links, and the scenario that joins them.

`arrivals`, `channels` and `fading` hold the models, and `parameters` checks their arguments. Each
model reduces to the finite chains of `laws`, which the samplers draw from. Nothing here draws a
random number, and the package may import only `simlib.basics`.
"""

from simlib.model.arrivals import (
    Arrivals,
    FrameArrivals,
    FrameLaw,
    IidArrivals,
    MarkovArrivals,
    PoissonArrivals,
    Traffic,
)
from simlib.model.channels import Channels, IidChannels, Links, MarkovChannels, RateChannels
from simlib.model.laws import Chains, Floats, Law, Laws
from simlib.model.scenario import NO_DEADLINE, Scenario, Trace, arrival_trace, channel_trace

__all__ = [
    "NO_DEADLINE",
    "Arrivals",
    "Chains",
    "Channels",
    "Floats",
    "FrameArrivals",
    "FrameLaw",
    "IidArrivals",
    "IidChannels",
    "Law",
    "Laws",
    "Links",
    "MarkovArrivals",
    "MarkovChannels",
    "PoissonArrivals",
    "RateChannels",
    "Scenario",
    "Trace",
    "Traffic",
    "arrival_trace",
    "channel_trace",
]
