"""Correlations from a history of closes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvjax.errors import listing

FEWEST_DAYS = 20
# A move this far from the day's median, in log terms and in the stock's own scatter, is a split.
_SPLIT_SIZE, _SPLIT_SCORES = 0.2, 8.0


class Correlations(NamedTuple):
    """Each pair's correlation, and the number of returns behind it. Unknown pairs have none."""

    values: Float[np.ndarray, "name name"]
    days: Float[np.ndarray, "name name"]

    def mean(self) -> float:
        pairs = (self.days > 0) & ~np.eye(len(self.days), dtype=bool)
        return float(self.values[pairs].mean()) if pairs.any() else 0.0

    def shrunk(self) -> Float[np.ndarray, "name name"]:
        """Pulled toward their mean by the share of their scatter that is sampling noise.

        That is the constant-correlation target of Ledoit and Wolf (2004), with normal theory for
        the noise.
        """
        mean, known = self.mean(), self.days > 0
        noise = ((1 - self.values**2) ** 2 / np.maximum(self.days, 1))[known].sum()
        gaps = np.where(known & ~np.eye(len(known), dtype=bool), self.values - mean, 0.0)
        kept = max(1 - noise / (np.sum(gaps**2) + 1e-300), 0.0)
        return np.where(np.eye(len(known), dtype=bool), 1.0, mean + kept * gaps)


def return_correlations(
    closes: Float[np.ndarray, "day name"],
    tickers: Sequence[str],
    dates: Sequence[object],
    notes: list[str],
) -> Correlations:
    """From log returns between neighbouring rows, over the days that each pair shares."""
    returns = np.ma.masked_invalid(np.diff(np.log(closes), axis=0))
    own = returns - np.ma.median(returns, axis=1)[:, None] if len(tickers) > 2 else returns
    scatter = 1.48 * np.ma.median(np.abs(own), axis=0)
    splits = np.ma.filled(np.abs(own) > np.ma.maximum(_SPLIT_SIZE, _SPLIT_SCORES * scatter), False)
    if splits.any():
        moves = (
            f"{tickers[name]} on {dates[day + 1]} ({np.expm1(returns[day, name]):+.0%})"
            for day, name in np.argwhere(splits)
        )
        notes.append(f"Left out of the history, as likely unadjusted splits: {listing(moves)}.")

    seen = (~np.ma.getmaskarray(returns) & ~splits).astype(float)
    x = np.ma.filled(returns, 0.0) * seen
    days = seen.T @ seen
    means = x.T @ seen / np.maximum(days, 1)
    variances = (x**2).T @ seen - days * means**2
    scale = np.sqrt(np.maximum(variances * variances.T, 0.0))
    known = (days >= FEWEST_DAYS) & (scale > 1e-16)
    values = (x.T @ x - days * means * means.T) / np.where(known, scale, 1.0)
    return Correlations(np.where(known, values, 0.0), np.where(known, days, 0.0))
