"""Correlations from a history of closes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvjax.errors import listing, warn
from elvjax.market.history import History

FEWEST_DAYS = 20
# In trading days. experiments/sector_funds.py has a test of it that uses no option on a fund.
DEFAULT_HALF_LIFE = 90.0
SHORTEST_HALF_LIFE = 5
_CAP = 4.0
# A move stands out if it is this far from the day's median, in log terms and in usual moves.
_LARGE_MOVE, _LARGE_SCORE = 0.2, 6.0
_WHOLE_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_SPLIT_MOVES = np.log(np.concatenate([_WHOLE_RATIOS, 1 / _WHOLE_RATIOS, [3 / 4, 2 / 3, 2 / 5]]))

Returns = Float[np.ndarray, "day name"]


class Correlations(NamedTuple):
    """Holds each pair's correlation, and in `days` the effective number of returns behind it.

    An unknown pair has 0 in both.
    """

    values: Float[np.ndarray, "name name"]
    days: Float[np.ndarray, "name name"]

    def mean(self) -> float:
        """Return the mean correlation of the known pairs of distinct names, or 0 without any."""
        pairs = (self.days > 0) & ~np.eye(len(self.days), dtype=bool)
        return float(self.values[pairs].mean()) if pairs.any() else 0.0

    def shrunk(self) -> Float[np.ndarray, "name name"]:
        """Return the matrix shrunk toward its mean correlation, the more so the noisier it is.

        That is the constant-correlation target of Ledoit and Wolf (2004). An estimate r from n days
        is taken to have the variance (1 - r^2)^2 / n. Unknown pairs get the mean, and the diagonal
        is 1.
        """
        mean, known = self.mean(), self.days > 0
        noise = ((1 - self.values**2) ** 2 / np.maximum(self.days, 1))[known].sum()
        gaps = np.where(known & ~np.eye(len(known), dtype=bool), self.values - mean, 0.0)
        kept = max(1 - noise / (np.sum(gaps**2) + 1e-300), 0.0)
        return np.where(np.eye(len(known), dtype=bool), 1.0, mean + kept * gaps)


def return_correlations(history: History, half_life: float) -> Correlations:
    """Return each pair's correlation of daily log returns, and the effective days behind it.

    A return counts half as much for every `half_life` trading days of its age. Unadjusted splits
    are dropped and other returns capped at four standard deviations, with a warning of each. A pair
    that shares fewer than 20 returns, or has a constant price, gets zeros.
    """
    traded = np.isfinite(history.closes).any(axis=1)
    dates = np.array(history.dates, "datetime64[D]")[traded][1:]
    returns = np.diff(np.log(history.closes[traded]), axis=0)
    if len(returns) < FEWEST_DAYS:
        return Correlations(*np.zeros((2, len(history.tickers), len(history.tickers))))
    large, splits = _outliers(returns)
    for found, what in (
        (splits, "Left out of the history, as unadjusted splits"),
        (large & ~splits, f"Capped in the history, at {_CAP:g} standard deviations"),
    ):
        if found.any():
            message = f"{what}: {_moves(returns, found, history.tickers, dates)}."
            warn(message, np.array(history.tickers)[found.any(axis=0)], routine=found is not splits)

    seen = np.isfinite(returns) & ~splits
    x, seen = _capped(np.where(seen, returns, 0.0), seen), seen.astype(float)
    weights = 0.5 ** (np.arange(len(returns))[::-1, None] / half_life)
    total = (weights * seen).T @ seen + 1e-300
    means = (weights * x).T @ seen / total
    variances = (weights * x**2).T @ seen / total - means**2
    scale = np.sqrt(np.maximum(variances * variances.T, 0.0))
    known = (seen.T @ seen >= FEWEST_DAYS) & (scale > 1e-16)
    values = ((weights * x).T @ x / total - means * means.T) / np.where(known, scale, 1.0)
    days = total**2 / ((weights**2 * seen).T @ seen + 1e-300)
    return Correlations(np.where(known, np.clip(values, -1, 1), 0.0), np.where(known, days, 0.0))


def _outliers(
    returns: Returns,
) -> tuple[Bool[np.ndarray, "day name"], Bool[np.ndarray, "day name"]]:
    """Return two masks: the unusually large log returns, and those of them that look like splits.

    A large return is over both 0.2 and six robust standard deviations, net of the day's median if
    there are three names or more. It looks like an unadjusted split if it is close to the log of a
    ratio that splits have, such as 1/2 or 2/3.
    """
    own = np.ma.masked_invalid(returns)
    if returns.shape[1] > 2:
        own = own - np.ma.median(own, axis=1)[:, None]
    usual = np.ma.filled(1.48 * np.ma.median(np.abs(own), axis=0), 0.0)[None, :]
    moves = np.ma.filled(own, 0.0)
    large = np.abs(moves) > np.maximum(_LARGE_MOVE, _LARGE_SCORE * usual)
    misses = np.full(moves.shape, np.inf)
    misses[large] = np.abs(moves[large][:, None] - _SPLIT_MOVES[None, :]).min(axis=1)
    # News often takes a quarter or a third off a price, so such a ratio must be met closely.
    sizes = np.abs(moves)
    allowed = np.where(sizes < 0.6, 0.015, np.clip(3 * usual, 0.04 * sizes, 0.1 * sizes))
    return large, misses < allowed


def _capped(returns: Returns, seen: Bool[np.ndarray, "day name"]) -> Returns:
    """Return each name's returns clipped at four standard deviations, re-estimated three times.

    `seen` marks the returns that exist, and the others must be 0.
    """
    for _ in range(3):
        cap = _CAP * np.sqrt(np.sum(returns**2, axis=0) / np.maximum(seen.sum(axis=0), 1))
        returns = np.clip(returns, -cap[None, :], cap[None, :])
    return returns


def _moves(
    returns: Returns,
    found: Bool[np.ndarray, "day name"],
    tickers: Sequence[str],
    dates: np.ndarray,
) -> str:
    """Return the returns that `found` marks, as a list for a message.

    Each is given by ticker, date and size in percent, the largest first.
    """
    places = sorted(np.argwhere(found).tolist(), key=lambda at: -abs(returns[at[0], at[1]]))
    moves = (
        f"{tickers[i]} on {dates[day]} ({np.expm1(returns[day, i]):+.0%})" for day, i in places
    )
    return listing(moves)
