"""The settings of the paper's simulation section (Section V)."""

from simlib.basics import checks
from simlib.model import IidArrivals, IidChannels, MarkovArrivals, MarkovChannels, Scenario

ARRIVALS = MarkovArrivals(batch=5, transition=[[0.5, 0.5], [0.1, 0.9]])
Q = 0.75
NEAR = ((0.833, 0.167), (0.5, 0.5))
FAR = ((0.5, 0.5), (0.167, 0.833))
POLICIES = ("d-ssg", "dwm", "hybrid", "q-ssg", "d-mws")
SIZES = tuple(range(10, 101, 10))
SLOTS = 10**7


def bursty(load: float = 5 / 6, burst: float = 2.0) -> MarkovArrivals:
    """The paper's arrivals with `load` packets a slot per user, in bursts of `burst` slots."""
    sending, leave = checks.positive("load", load, 2.5) / 5, 1 / checks.real("burst", burst, 1)
    enter = leave * sending / (1 - sending)
    return MarkovArrivals(5, [[1 - leave, leave], [enter, 1 - enter]])


def homogeneous(n: int) -> Scenario:
    """Bursty arrivals at load 5/6 and i.i.d. channels with q = 0.75."""
    return Scenario(n, ARRIVALS, IidChannels(Q), name="homogeneous")


def heterogeneous(n: int) -> Scenario:
    """The same arrivals over Markov channels: users 0, 2, 4... are near and the rest far."""
    return Scenario(n, ARRIVALS, MarkovChannels([NEAR, FAR]), name="heterogeneous")


def iid(n: int) -> Scenario:
    """The case the paper mentions and omits, here 0-5 arrivals at the same load of 5/6."""
    return Scenario(n, IidArrivals(batch=5, probability=1 / 6), IidChannels(Q), name="iid")
