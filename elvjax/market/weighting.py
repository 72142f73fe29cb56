"""How much each quote counts in a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvjax.market.market import Slice

# Further out an option is worth under 1e-10 of the forward, and its vol says nothing of a price.
FARTHEST_DEVIATIONS = 6.0
# No quote is trusted beyond a twentieth of a vol point, however narrow its spread.
_LEAST_NOISE = 5e-4


class QuoteRows(NamedTuple):
    """Slices side by side, or one of them. Padding has no weight."""

    log_moneyness: Float[Any, "*slice quote"]
    vols: Float[Any, "*slice quote"]
    weights: Float[Any, "*slice quote"]
    years: Float[Any, "*slice"]


def within_reach(part: Slice) -> Bool[np.ndarray, " quote"]:
    """Mask the quotes within six standard deviations of the forward, which are those fitted.

    The quote nearest the money always is.
    """
    return _within_reach(part.log_moneyness, part.vols * np.sqrt(part.years))


def _within_reach(
    k: Float[np.ndarray, "*slice quote"], deviations: Float[np.ndarray, "*slice quote"]
) -> Bool[np.ndarray, "*slice quote"]:
    distances = np.abs(k) / deviations
    nearest = np.fmin.reduce(distances, axis=-1, keepdims=True)
    return distances <= np.maximum(FARTHEST_DEVIATIONS, nearest)


def quote_weights(part: Slice, scatter: float = 0.0) -> Float[np.ndarray, " quote"]:
    """Each quote's weight in a least-squares fit: the least noise of any quote over its own.

    Its noise in vol combines that least noise, a quarter of its half spread, and the slice's
    `scatter`. A quote without a spread takes the slice's widest.
    """
    return within_reach(part) * _LEAST_NOISE / _noise(part.ask_vols - part.bid_vols, scatter)


def _noise(
    spreads: Float[np.ndarray, "*slice quote"], scatter: float | Float[np.ndarray, "*slice 1"]
) -> Float[np.ndarray, "*slice quote"]:
    widest = np.fmax.reduce(spreads, axis=-1, keepdims=True, initial=0.0)
    half_spreads = np.where(np.isnan(spreads), widest, spreads) / 2
    return np.sqrt(_LEAST_NOISE**2 + (half_spreads / 4) ** 2 + scatter**2)


def quote_rows(
    slices: Sequence[Slice], scatters: Sequence[float] | np.ndarray, width: int
) -> QuoteRows:
    """The slices' quotes and weights as the rows of arrays, padded to `width` columns."""
    quoted = np.arange(width) < np.array([[len(part.vols)] for part in slices])

    def padded(name: str) -> Float[np.ndarray, "slice quote"]:
        rows = np.full(quoted.shape, np.nan)
        rows[quoted] = np.concatenate([getattr(part, name) for part in slices])
        return rows

    k, vols, bids, asks = map(padded, ("log_moneyness", "vols", "bid_vols", "ask_vols"))
    years = np.array([part.years for part in slices], float)
    roots = np.sqrt(years)[:, None]
    noise = _noise(asks - bids, np.asarray(scatters, float)[:, None])
    weights = _within_reach(k, vols * roots) * _LEAST_NOISE / noise
    reach = FARTHEST_DEVIATIONS * vols * roots
    k = np.where(weights > 0, np.clip(k, -reach, reach), 0.0)
    return QuoteRows(k, np.where(quoted, vols, 1.0), weights, years)
