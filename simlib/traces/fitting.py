"""Fit the paper's two-state arrival model to recorded counts."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from simlib.basics import checks, interrupts
from simlib.model import Chains, Floats, MarkovArrivals, arrival_trace
from simlib.theory.cumulants import LARGEST_TILT, log_mgf

_LEAST_RATIO = 1.25  # of two variances, for their difference to be worth a warning
_CHANCE = 1e-4  # that the model's own traffic is taken for another's


def _fit(counts: np.ndarray) -> tuple[int, list[list[float]]]:
    """The batch and the transition matrix, whose first state is the active one."""
    mean, square = counts.mean(), (counts**2).mean()
    if not mean:
        return 1, [[0.0, 1.0], [0.0, 1.0]]
    batch = max(round(square / mean), math.ceil(mean))
    active, centred = mean / batch, counts - mean
    if active == 1:
        return batch, [[1.0, 0.0], [1.0, 0.0]]
    rho = (centred[1:] * centred[:-1]).sum() / ((centred**2).sum() or 1)
    rho = max(rho, 1 - 1 / max(active, 1 - active))  # the least that a chain can have
    stay, enter = np.clip([active + rho * (1 - active), active * (1 - rho)], 0, 1).tolist()
    return batch, [[stay, 1 - stay], [enter, 1 - enter]]


def _variance(chains: Chains, batches: Floats, window: int) -> float:
    """The variance of the packets that independent chains bring in a window."""
    rho = np.minimum(chains.memory, 1 - 1e-6)
    pairs = window * (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**window) / (1 - rho) ** 2
    return float((batches**2 * chains.active * (1 - chains.active) * pairs).sum())


def _log_tail_bound(chains: Chains, batches: Floats, window: int, packets: float) -> float:
    """Chernoff's bound on the chance that the chains bring so many packets in a window."""
    tilts = np.geomspace(1e-6, LARGEST_TILT, 120)[:, None] / batches.max()
    logs = log_mgf(chains, tilts * batches, window).sum(axis=1)
    return float((logs - tilts[:, 0] * packets).min())


def _misfits(
    counts: Floats, chains: Chains, batches: Floats, tests: int
) -> Iterator[tuple[bool, float, str]]:
    """Where a series differs from the chains' total by more than chance allows: whether in its
    variance, by how much, and in words."""
    slots, totals = len(counts), np.concatenate([[0], counts.cumsum()])
    bursts = slots * float((chains.active * (1 - chains.stay)).sum())
    relaxation = 1 / max(1 - float(np.abs(chains.memory).max()), 1e-9)
    for window in (4**power for power in range(16) if 4**power <= slots):
        sums, span = totals[window:] - totals[:-window], f"{window:,} slot{'s' * (window > 1)}"
        mean = window * float(batches @ chains.active)
        chance = _log_tail_bound(chains, batches, window, sums.max()) + math.log(slots * tests)
        if chance < math.log(_CHANCE):
            words = (
                f"its busiest stretch of {span} has {sums.max():,.0f} packets, which the model "
                f"(mean {mean:,.3g}) all but never reaches"
            )
            yield False, sums.max() - mean, words
        seen, expected = float(sums.var()), _variance(chains, batches, window)
        # The relative error of a variance, from few windows or from few bursts.
        error = math.sqrt(2 * (window + relaxation) / slots + 6 / max(bursts, 1e-9))
        gap = abs(math.log((seen + 0.25) / (expected + 0.25)))  # below that, rounding decides
        if error < 0.5 and gap > max(math.log(_LEAST_RATIO), 5 * error):
            words = f"the packets in {span} have variance {seen:,.4g}, against {expected:,.4g}"
            yield True, gap, f"{words} in the model"


def _warn_if_unlike(values: Floats, model: MarkovArrivals, per_user: bool) -> None:
    users = values.shape[1]
    chains, batches = model.chains(users), model.batches(users).astype(float)
    groups = {"the trace": slice(None)}
    if per_user and users > 1:
        groups |= {f"user {user} of the trace": slice(user, user + 1) for user in range(users)}
    for name, group in groups.items():
        own = Chains(chains.stay[group], chains.enter[group])
        found = sorted(_misfits(values[:, group].sum(axis=1), own, batches[group], len(groups)))
        # They are sorted by size, so the largest misfit of each kind is the one that stays.
        if worst := {in_variance: words for in_variance, _, words in found}:
            checks.warn(
                f"the two-state model does not fit {name}: {'; '.join(reversed(worst.values()))}. "
                "Its delays may be wrong by many orders of magnitude, so give the trace itself to "
                "simulate and channels_needed, as Scenario(users, counts, channels)"
            )
            return


@interrupts.interruptible
def fit_arrivals(counts: ArrayLike, *, per_user: bool = False) -> MarkovArrivals:
    """Fit the two-state arrival model to a trace's mean, variance and slot-to-slot correlation.

    Let A be a user's packets in a slot, and ρ the correlation of A between consecutive slots::

        batch              = max(round(E[A²] / E[A]), ⌈E[A]⌉)
        p                  = E[A] / batch
        P(active | active) = p + ρ (1 − p)
        P(active | idle)   = p (1 − ρ)

    A negative ρ is raised, if need be, to the least that such a chain can have.

    Two states cannot hold correlation on many time scales, so real traffic often has far longer
    delays than its fit. A warning gives the figures if the two differ in the variance or the peak
    of the packets in 1, 4, 16... slots. Silence does not prove the model right for events that the
    trace is too short to hold.

    Parameters
    ----------
    counts : array_like of int
        Packets, as slots × users, such as `read_arrivals` returns.
    per_user : bool
        Whether each user gets a batch and a chain of its own. By default all users share one
        model, which the bound and the floor need.

    Returns
    -------
    MarkovArrivals
        It brings `batch` packets in an active slot and none in an idle one.

    Examples
    --------
    >>> import simlib as sl
    >>> model = sl.fit_arrivals([[3], [3], [0], [0]] * 25)
    >>> model.batch, sl.Scenario(1, model, sl.IidChannels(1)).arrival_rates.round(2).tolist()
    (3, [1.5])
    """
    values = arrival_trace("counts", counts).values.astype(float)
    fitted = zip(*map(_fit, values.T), strict=True) if per_user else _fit(values)
    model = MarkovArrivals(*fitted)
    _warn_if_unlike(values, model, per_user)
    return model
