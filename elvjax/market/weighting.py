"""How much each quote counts in a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from elvjax.market.quotes import Slice

# Further out an option is worth under 1e-10 of the forward, and its vol says nothing of a price.
FARTHEST_DEVIATIONS = 6.0
# No quote is trusted beyond a twentieth of a vol point, however narrow its spread.
_LEAST_NOISE = 5e-4
_FEWEST_FOR_SCATTER = 12


class QuoteRows(NamedTuple):
    """Slices side by side, or one of them. Padding has no weight."""

    log_moneyness: Float[Any, "*slice quote"]
    vols: Float[Any, "*slice quote"]
    weights: Float[Any, "*slice quote"]
    years: Float[Any, "*slice"]


def within_reach(part: Slice) -> Bool[np.ndarray, " quote"]:
    """The quotes that are fitted. The one nearest the money always is."""
    distances = np.abs(part.log_moneyness) / (part.vols * np.sqrt(part.years))
    return distances <= max(FARTHEST_DEVIATIONS, distances.min())


def quote_weights(part: Slice) -> Float[np.ndarray, " quote"]:
    """1 for a quote that can be trusted to the last digit, and less as its noise grows.

    The noise is a quarter of the half spread; with no spreads, the scatter of a long smile.
    """
    half_spreads = (part.ask_vols - part.bid_vols) / 2
    quoted = np.isfinite(half_spreads)
    if quoted.any():
        noise = np.where(quoted, half_spreads, half_spreads[quoted].max()) / 4
    else:
        noise = _scatter(part)
    return within_reach(part) * _LEAST_NOISE / np.hypot(noise, _LEAST_NOISE)


def _scatter(part: Slice) -> float:
    """The typical miss of the cubic through each quote's four neighbours."""
    if len(part.vols) < _FEWEST_FOR_SCATTER:
        return 0.0
    k, vols = (sliding_window_view(row, 5) for row in (part.log_moneyness, part.vols))
    gaps = k[:, :, None] - k[:, None, :]
    rule = 1 / np.where(gaps == 0, 1.0, gaps).prod(axis=2)
    return 1.5 * np.median(np.abs((rule * vols).sum(axis=1)) / np.linalg.norm(rule, axis=1)).item()


def quote_rows(slices: Sequence[Slice], width: int) -> QuoteRows:
    k, weights = np.zeros((2, len(slices), width))
    vols = np.ones_like(k)
    for row, part in enumerate(slices):
        count = len(part.vols)
        weights[row, :count] = used = quote_weights(part)
        reach = FARTHEST_DEVIATIONS * part.vols * np.sqrt(part.years)
        k[row, :count] = np.where(used > 0, np.clip(part.log_moneyness, -reach, reach), 0.0)
        vols[row, :count] = part.vols
    return QuoteRows(k, vols, weights, np.array([part.years for part in slices]))
