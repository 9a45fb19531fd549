"""Log moment generating functions of a two-state chain's number of active slots.

With tilt θ per active slot, let M = P diag(e^θ, 1). Over t slots from the stationary law,

    Λ_t(θ) = log(π M^t 1) = t log λ1 + log(w + (1 - w) (λ2 / λ1)^t),

where λ1 > λ2 are M's eigenvalues and w is fixed by t = 1. Nothing here grows with t but the first
term, and λ1 - 1 is found without cancellation, so long windows and loads near 1 stay accurate.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from simlib.model import Chains, Floats

LARGEST_TILT = 200.0  # e^(2θ) must fit in a float


def _spectrum(chain: Chains, tilt: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """λ1 - 1, λ1 + λ2 and λ1 - λ2."""
    stay, enter, factor, grow = chain.stay, chain.enter, np.exp(tilt), np.expm1(tilt)
    gap = np.hypot(stay * factor - (1 - enter), 2 * np.sqrt((1 - stay) * enter * factor))
    linear = 1 - stay + enter - stay * grow
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(linear > 0, 2 * enter * grow / (gap + linear), (gap - linear) / 2)
    return excess, stay * factor + (1 - enter), gap


def log_mgf(chain: Chains, tilt: ArrayLike, slots: ArrayLike) -> Floats:
    """Λ_t(θ). The chains, `tilt` and `slots` (t >= 0) broadcast."""
    excess, trace, gap = _spectrum(chain, tilt)
    first = (trace + gap) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        second = chain.memory * np.exp(tilt) / first
        weight = (1 - second + chain.active * np.expm1(tilt)) / gap
        fading = np.power(second / first, slots)
        # A chain that nearly alternates has λ2 near -λ1, where 1 - fading would cancel.
        shrink = np.log1p(-np.minimum(trace, gap) / first)
        faded = np.where(fading > 0.5, -np.expm1(np.multiply(slots, shrink)), 1 - fading)
        growth = np.where(excess > -0.5, np.log1p(excess), np.log(first))
        general = slots * growth + np.log(weight * np.where(slots, faded, 0) + fading)
    constant = np.isin(chain.active, (0, 1))
    return np.where(constant, chain.active * np.multiply(tilt, slots), general)


def perron(chain: Chains, tilt: float) -> tuple[float, float]:
    """For one chain: log λ1, and log h(active) / h(idle) for its right eigenvector h."""
    excess = _spectrum(chain, tilt)[0][0]
    return float(np.log1p(excess)), float(np.log1p(excess / chain.enter[0]) - tilt)


def bounded(chain: Chains, peak: int, servers: int) -> bool:
    """Whether chains that together can bring `peak` packets a slot never outrun two slots' service.

    A backlog is then only what one slot's arrivals left, even at a load of exactly 1.
    """
    return bool(chain.enter[0] == 0 or peak <= servers * (2 if chain.stay[0] == 0 else 1))


def spare(chain: Chains, peak: int, servers: int) -> float:
    """`servers` / `peak` less the chain's active share, with no rounding before the subtraction."""
    stay, enter = Fraction(float(chain.stay[0])), Fraction(float(chain.enter[0]))
    return float(Fraction(servers, peak) - enter / (1 - stay + enter))


def saturated(chain: Chains, peak: int, servers: int, backlog: float) -> bool:
    """Whether a queue that is not `bounded` has a load of 1 or more, to within rounding.

    A load just under 1 counts only if the queue would still all but always exceed `backlog`,
    in batches. That fails for a chain that nearly alternates, whose sums hardly vary.
    """
    gap = spare(chain, peak, servers)
    if gap <= 0 or gap > 1e-12 * servers / peak:
        return gap <= 0
    variance = chain.active * (1 - chain.active) * (1 + chain.memory) / (1 - chain.memory)
    if 2 * gap * backlog > 1e-6 * variance[0]:
        raise ValueError(
            f"the load is within {gap * peak / servers:.1g} of 1 and the arrivals vary so little "
            "that rounding would decide the answer: lower the load or b"
        )
    return True


def decay_tilt(chain: Chains, share: float) -> float:
    """The largest θ, up to LARGEST_TILT, with log λ1 <= θ share.

    It is the decay rate of a queue that is fed by the chain and drained at `share` a slot.
    """
    from scipy.optimize import brentq  # slow to import, and a simulation does not need it

    def surplus(tilt: float) -> float:
        return perron(chain, tilt)[0] / tilt - share if tilt else float(chain.active[0]) - share

    if surplus(LARGEST_TILT) <= 0:
        return LARGEST_TILT
    return float(brentq(surplus, 0, LARGEST_TILT, xtol=1e-300, maxiter=500))
