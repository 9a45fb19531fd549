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
_GAP = -math.log(5 * 5e-5) / 1.5  # Γ, to Shannon's limit at a bit error rate of 5e-5
_SMOOTHEST = 0.99  # by now the level moves one step at a time, and slower fading only holds it
_MOST_LOST = 0.2  # of a user's mean capacity, to rounding, before a warning


def _checked_efficiency(efficiency: ArrayLike | None) -> Floats:
    table = checks.reals("efficiency", CQI_EFFICIENCY if efficiency is None else efficiency, 0, 30)
    if table.shape != (16,) or table[0] or (np.diff(table) <= 0).any():
        raise ValueError(f"efficiency must be 16 numbers rising from 0, got {checks.show(table)}")
    return table


def _thresholds(efficiency: ArrayLike | None) -> Floats:
    """The SINR that each CQI from 1 on must exceed."""
    return _GAP * (2 ** _checked_efficiency(efficiency)[1:] - 1)


def cqi_rates(
    symbols: float = 1680, packet_bytes: float = 100, *, efficiency: ArrayLike | None = None
) -> NDArray[np.int64]:
    """The whole packets that a server carries in a slot, at each channel quality indicator (CQI).

    The rate is ⌊symbols × efficiency / (8 × packet_bytes)⌋.

    Parameters
    ----------
    symbols : float, default 1680
        The symbols that one server has in a slot. An LTE resource block has 168 in a millisecond.
    packet_bytes : float, default 100
        The size of a packet, in bytes.
    efficiency : array_like, optional
        Another CQI table, such as that for 256QAM: the bits a symbol at CQI 0 to 15, rising from
        0. The default is `CQI_EFFICIENCY`, the table for 64QAM.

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
    bits = checks.positive("symbols", symbols, 1e12) * _checked_efficiency(efficiency)
    packets = bits / (8 * checks.positive("packet_bytes", packet_bytes))
    return np.floor(packets + 1e-9).astype(np.int64)


def sinr_to_cqi(sinr_db: ArrayLike, *, efficiency: ArrayLike | None = None) -> Any:
    """The channel quality indicator (CQI) at each SINR.

    It is the largest CQI whose efficiency is below log₂(1 + SINR / Γ), where
    Γ = -ln(5 × BER) / 1.5 is the gap to Shannon's limit at a bit error rate (BER) of 0.00005.
    That is the optional `PiroEW2010` model of ns-3, and not its default.

    Parameters
    ----------
    sinr_db : float or array_like
        The signal to interference and noise ratio (SINR), in decibels.
    efficiency : array_like, optional
        Another CQI table, as for `cqi_rates`.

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
    return np.searchsorted(10 * np.log10(_thresholds(efficiency)), decibels)


def sinr_rates(
    sinr_db: ArrayLike,
    symbols: float = 1680,
    packet_bytes: float = 100,
    *,
    efficiency: ArrayLike | None = None,
) -> Any:
    """The whole packets that a server carries at each SINR: `cqi_rates` at `sinr_to_cqi`.

    Parameters
    ----------
    sinr_db : float or array_like
        The signal to interference and noise ratio (SINR), in decibels.
    symbols : float, default 1680
        The symbols that one server has in a slot. An LTE resource block has 168 in a millisecond.
    packet_bytes : float, default 100
        The size of a packet, in bytes.
    efficiency : array_like, optional
        Another CQI table, as for `cqi_rates`.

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
    rates = cqi_rates(symbols, packet_bytes, efficiency=efficiency)
    return rates[sinr_to_cqi(sinr_db, efficiency=efficiency)]


def _unrounded(rates: Floats, efficiency: ArrayLike | None = None) -> Floats | None:
    """k x efficiency for a k that gives `rates` when rounded down, if there is such a k."""
    efficiency = _checked_efficiency(efficiency)
    if rates.shape != efficiency.shape or rates[0]:
        return None
    least = (rates[1:] / efficiency[1:]).max()
    beyond = ((rates[1:] + 1) / efficiency[1:]).min()
    return (least + beyond) / 2 * efficiency if least < beyond else None


def _warn_if_unfit(rates: Floats, efficiency: ArrayLike | None) -> None:
    """Rates that fit no table are taken as meant, if the caller has said which thresholds apply."""
    own = efficiency is not None and _unrounded(rates) is None
    if not own and _unrounded(rates, efficiency) is None:
        checks.warn(
            "rates are not in proportion to the efficiencies that set each CQI's SINR threshold, "
            "so the capacity may be far off. Pass the CQI table that they come from as efficiency="
        )


def warn_if_rounded(
    rates: ArrayLike, shares: ArrayLike, efficiency: ArrayLike | None = None
) -> None:
    """Warn if rounding down to whole packets loses over a fifth of some user's mean capacity.

    `rates` is a table by CQI, and `shares` has a row for each user with the shares or counts of
    its CQIs. A table that `cqi_rates` cannot have made is the user's own, and is taken as meant.
    """
    table, shares = np.asarray(rates, float), np.atleast_2d(shares)
    unrounded = _unrounded(table, efficiency)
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
    snr_db: ArrayLike,
    correlation: float = 0.0,
    rates: ArrayLike | None = None,
    *,
    efficiency: ArrayLike | None = None,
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
        The packets that a link carries in a slot at CQI 0 to 15. The default is `cqi_rates` of
        `efficiency`.
    efficiency : array_like, optional
        Another CQI table, as for `cqi_rates`. It sets the SINR that each CQI needs, so `rates` that
        are out of proportion to it get a warning. For rates of your own, pass it explicitly.

    Returns
    -------
    RateChannels
        Links with 16 states, which are drawn afresh in each slot if `correlation` is 0.

    Notes
    -----
    The CQI moves as that of a Gauss-Markov gain would, and is held just often enough for the rate
    to have exactly the `correlation` asked for.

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
    rates = cqi_rates(efficiency=efficiency) if rates is None else rates
    table = checks.whole_numbers("rates", rates, 0, limits.RATE)
    if table.shape != (16,):
        raise ValueError(f"rates must have 16 entries, for CQI 0 to 15, got shape {table.shape}")
    _warn_if_unfit(table.astype(float), efficiency)
    edges = np.concatenate([[0], _thresholds(efficiency), [np.inf]]) / means[:, None]
    shares = -np.diff(np.exp(-edges))
    shares[shares < 1e-15] = 0
    warn_if_rounded(table, shares, efficiency)
    if not correlation:
        return RateChannels(table, probabilities=shares)
    pairs = zip(edges, shares, strict=True)
    moves = [_rayleigh(*pair, table.astype(float), correlation) for pair in pairs]
    return RateChannels(table, transition=np.minimum(moves, 1))
