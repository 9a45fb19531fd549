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
    """The paper's arrivals, with another load or length of burst.

    A user receives 5 packets in each slot of a burst, and none between bursts. With s = load / 5,

        P(a burst ends) = 1 / burst,    P(a burst starts) = s / ((1 - s) burst).

    Parameters
    ----------
    load : float, optional
        A user's mean packets a slot, above 0 and at most 2.5.
    burst : float, optional
        The mean length of a burst in slots, at least 1.

    Returns
    -------
    MarkovArrivals
        With the defaults, the paper's own.

    Examples
    --------
    >>> import simlib as sl
    >>> cell = sl.Scenario(2, sl.paper.bursty(load=0.5, burst=4), sl.IidChannels(0.75))
    >>> cell.arrival_rates.round(3).tolist()
    [0.5, 0.5]
    """
    sending, leave = checks.positive("load", load, 2.5) / 5, 1 / checks.real("burst", burst, 1)
    enter = leave * sending / (1 - sending)
    return MarkovArrivals(5, [[1 - leave, leave], [enter, 1 - enter]])


def homogeneous(n: int) -> Scenario:
    """The paper's main cell: bursty arrivals at load 5/6, and i.i.d. links with q = 0.75.

    Parameters
    ----------
    n : int
        The number of users, and also of servers.

    Returns
    -------
    Scenario
        Its name is "homogeneous".

    Examples
    --------
    >>> import simlib as sl
    >>> cell = sl.paper.homogeneous(10)
    >>> cell.users, cell.servers, cell.channels.q
    (10, 10, 0.75)
    """
    return Scenario(n, ARRIVALS, IidChannels(Q), name="homogeneous")


def heterogeneous(n: int) -> Scenario:
    """The same arrivals over Markov links: users 0, 2, 4... are near and the rest far.

    A near user's links are ON three quarters of the time, and a far user's one quarter.

    Parameters
    ----------
    n : int
        The number of users, and also of servers.

    Returns
    -------
    Scenario
        Its name is "heterogeneous".

    Examples
    --------
    >>> import simlib as sl
    >>> sl.paper.heterogeneous(4).on_probabilities.round(2).tolist()
    [0.75, 0.25, 0.75, 0.25]
    """
    return Scenario(n, ARRIVALS, MarkovChannels([NEAR, FAR]), name="heterogeneous")


def iid(n: int) -> Scenario:
    """The case that the paper mentions and omits: arrivals that are independent from slot to slot.

    We give a user 5 packets with probability 1/6, which keeps the load of 5/6, and q = 0.75.

    Parameters
    ----------
    n : int
        The number of users, and also of servers.

    Returns
    -------
    Scenario
        Its name is "iid".

    Examples
    --------
    >>> import simlib as sl
    >>> sl.paper.iid(2).arrival_rates.round(3).tolist()
    [0.833, 0.833]
    """
    return Scenario(n, IidArrivals(batch=5, probability=1 / 6), IidChannels(Q), name="iid")
