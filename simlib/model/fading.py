"""From signal to packets: the CQI table, and Rayleigh fading as a chain over its 16 levels."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from simlib.basics import checks, limits
from simlib.model.channels import RateChannels
from simlib.model.laws import Floats

# bit/s/Hz for CQI 0 to 15: 3GPP TS 36.213, table 7.2.3-1.
CQI_EFFICIENCY: tuple[float, ...] = (
    *(0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766),
    *(1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),
)
_GAP = -math.log(5 * 5e-5) / 1.5  # Γ, to Shannon's limit at a bit error rate of 5e-5, as in ns-3
_THRESHOLDS = _GAP * (2 ** np.array(CQI_EFFICIENCY[1:]) - 1)  # the SINR that each CQI must exceed
_SMOOTHEST = 0.99  # by now the level moves one step at a time, and slower fading only holds it
_MOST_LOST = 0.2  # of a user's mean capacity, to rounding, before a warning


def cqi_rates(symbols: float = 1680, packet_bytes: float = 100) -> NDArray[np.int64]:
    """The whole packets that a server carries in a slot, at each channel quality indicator (CQI).

    The rate is ⌊symbols × efficiency / (8 × packet_bytes)⌋, with the efficiency in bits a symbol
    from `CQI_EFFICIENCY`.

    Parameters
    ----------
    symbols : float, default 1680
        The symbols that one server has in a slot. An LTE resource block has 168 in a millisecond.
    packet_bytes : float, default 100
        The size of a packet, in bytes.

    Returns
    -------
    numpy.ndarray
        Sixteen rates, in packets a slot, for CQI 0 to 15.

    Examples
    --------
    >>> import simlib as sl
    >>> sl.cqi_rates().tolist()
    [0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 5, 6, 8, 9, 10, 11]
    """
    bits = checks.positive("symbols", symbols, 1e12) * np.array(CQI_EFFICIENCY)
    packets = bits / (8 * checks.positive("packet_bytes", packet_bytes))
    return np.floor(packets + 1e-9).astype(np.int64)


def sinr_to_cqi(sinr_db: ArrayLike) -> Any:
    """The channel quality indicator (CQI) at each SINR, as ns-3 chooses it.

    It is the largest CQI whose efficiency is below log₂(1 + SINR / Γ), where
    Γ = -ln(5 × BER) / 1.5 is the gap to Shannon's limit at a bit error rate (BER) of 0.00005.

    Parameters
    ----------
    sinr_db : float or array_like
        The signal to interference and noise ratio (SINR), in decibels.

    Returns
    -------
    int or numpy.ndarray
        CQIs from 0 to 15, in the shape of `sinr_db`.

    Examples
    --------
    >>> import simlib as sl
    >>> sl.sinr_to_cqi([-5, 10, 30]).tolist()
    [0, 7, 15]
    """
    decibels = checks.reals("sinr_db", sinr_db, -math.inf, math.inf)
    return np.searchsorted(10 * np.log10(_THRESHOLDS), decibels)


def sinr_rates(sinr_db: ArrayLike, symbols: float = 1680, packet_bytes: float = 100) -> Any:
    """The whole packets that a server carries at each SINR: `cqi_rates` at `sinr_to_cqi`.

    Parameters
    ----------
    sinr_db : float or array_like
        The signal to interference and noise ratio (SINR), in decibels.
    symbols : float, default 1680
        The symbols that one server has in a slot. An LTE resource block has 168 in a millisecond.
    packet_bytes : float, default 100
        The size of a packet, in bytes.

    Returns
    -------
    int or numpy.ndarray
        Rates in packets a slot, in the shape of `sinr_db`.

    Examples
    --------
    >>> import simlib as sl
    >>> sl.sinr_rates([-5, 10, 30]).tolist()
    [0, 3, 11]
    """
    return cqi_rates(symbols, packet_bytes)[sinr_to_cqi(sinr_db)]


def _unrounded(rates: Floats) -> Floats | None:
    """k x CQI_EFFICIENCY for a k that gives `rates` when rounded down, if there is such a k."""
    efficiency = np.array(CQI_EFFICIENCY)
    if rates.shape != efficiency.shape or rates[0]:
        return None
    least = (rates[1:] / efficiency[1:]).max()
    beyond = ((rates[1:] + 1) / efficiency[1:]).min()
    return (least + beyond) / 2 * efficiency if least < beyond else None


def warn_if_rounded(rates: ArrayLike, shares: ArrayLike) -> None:
    """Warn if rounding down to whole packets loses over a fifth of some user's mean capacity.

    `rates` is a table by CQI, and `shares` has a row for each user with the shares or counts of
    its CQIs. A table that `cqi_rates` cannot have made is the user's own, and is taken as meant.
    """
    table, shares = np.asarray(rates, float), np.atleast_2d(shares)
    unrounded = _unrounded(table)
    if unrounded is None:
        return
    capacity = shares @ unrounded
    lost = shares @ (unrounded - table) / np.where(capacity > 0, capacity, 1)
    worst = int(lost.argmax())
    if lost[worst] > _MOST_LOST:
        checks.warn(
            f"rounding down to whole packets loses {lost[worst]:.0%} of user {worst}'s mean "
            "capacity. Pass rates=cqi_rates(packet_bytes=...) with a smaller packet_bytes, and "
            "count the traffic in packets of that size."
        )


def _rayleigh(edges: Floats, shares: Floats, rates: Floats, correlation: float) -> Floats:
    """The level's transition matrix, from the joint law of two correlated exponential powers.

    By Kibble's series they are independent gamma variables of a shape that is geometric.
    """
    rho = min(correlation, _SMOOTHEST)
    shapes = np.arange(1, 50 + 50 / (1 - rho))[:, None]
    cells = -np.diff(special.gammaincc(shapes, edges / (1 - rho))).clip(max=0) * (shares > 0)
    joint = cells.T @ (cells * rho ** (shapes - 1))
    joint[shares == 0] = shares
    moves = joint / joint.sum(axis=1, keepdims=True)
    # Rounding to levels loses some correlation, and holding the level at times gives it back.
    centred = rates - shares @ rates
    variance = shares @ centred**2
    reached = (shares * centred) @ moves @ centred / variance if variance > 1e-12 else rho
    held = max(0.0, (correlation - reached) / (1 - reached))
    return np.asarray(held * np.diag(shares > 0) + (1 - held * (shares > 0))[:, None] * moves)


def fading_channels(
    snr_db: ArrayLike, correlation: float = 0.0, rates: ArrayLike | None = None
) -> RateChannels:
    """Rayleigh fading, independent on every link, as links whose state is the CQI.

    A link's SINR is exponential, so P(SINR > x) = exp(-x / mean), and `sinr_to_cqi` gives its
    state. It warns if rounding to whole packets loses over a fifth of a user's mean capacity.

    Parameters
    ----------
    snr_db : float or list of float
        The mean SINR, in decibels. A list is dealt to the users in turn.
    correlation : float, default 0
        The correlation of a link's rate from one slot to the next, from 0 to below 1.
    rates : array_like, optional
        The packets that a link carries in a slot at CQI 0 to 15. The default is ``cqi_rates()``.

    Returns
    -------
    RateChannels
        Links with 16 states, which are drawn afresh in each slot if `correlation` is 0.

    Examples
    --------
    >>> import simlib as sl
    >>> links = sl.fading_channels(snr_db=[20, 12], correlation=0.9)
    >>> sl.Scenario(2, sl.PoissonArrivals(1), links).mean_rates.round(1).tolist()
    [6.5, 2.7]
    """
    means = 10 ** (np.atleast_1d(checks.reals("snr_db", snr_db, -100, 100)) / 10)
    if means.ndim != 1 or not means.size:
        raise ValueError(f"snr_db must be one number or a list of them, got {checks.show(snr_db)}")
    correlation = checks.probability("correlation", correlation)
    if correlation > 1 - 1e-9:
        raise ValueError(f"correlation must be below 1, or no link would change; got {correlation}")
    table = cqi_rates() if rates is None else checks.whole_numbers("rates", rates, 0, limits.RATE)
    if table.shape != (16,):
        raise ValueError(f"rates must have 16 entries, for CQI 0 to 15, got shape {table.shape}")
    edges = np.concatenate([[0], _THRESHOLDS, [np.inf]]) / means[:, None]
    shares = -np.diff(np.exp(-edges))
    shares[shares < 1e-15] = 0
    warn_if_rounded(table, shares)
    if not correlation:
        return RateChannels(table, probabilities=shares)
    pairs = zip(edges, shares, strict=True)
    moves = [_rayleigh(*pair, table.astype(float), correlation) for pair in pairs]
    return RateChannels(table, transition=np.minimum(moves, 1))
