"""The range of trades that elvjax prices, and the model-free bounds on a price."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, listing
from elvjax.model.model import Model, Shares
from elvjax.model.selection import AtExpiry
from elvjax.products.bounds import LevelBounds
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import array_library, is_traced

# The greatest vol times root time. Past it, a stock's forward rests on scores beyond the grids.
WIDEST = 3.0
# Members of an index may be wider if together they are no more of the basket than this.
_NEGLIGIBLE = 1e-3


def within_range(model: Model, shares: Shares, years: Float[ArrayLike, ""]) -> Any:
    """Return 1 if the kernels are valid and no stock is too volatile at `years`, and else raise.

    Under `jit` or `vmap`, where nothing can raise, the result is NaN instead.
    """
    selection = model.selection(shares)
    at_expiry, layout = selection.at_expiry(years), selection.layout
    xp = array_library(at_expiry, layout.shares)
    too_wide = (at_expiry.widths > WIDEST + 1e-9) & layout.real
    sizes = xp.abs(at_expiry.amounts)
    matters = (too_wide & (xp.asarray(layout.shares)[: len(sizes)] != 0)).any()
    matters |= (sizes * too_wide).sum() > _NEGLIGIBLE * sizes.sum()
    if is_traced(matters):
        return xp.where(matters | ~at_expiry.has_valid_kernels, np.nan, 1.0)
    if not at_expiry.has_valid_kernels:
        raise InputError(
            "A kernel of this model has a parameter out of its range, such as a correlation above "
            "1. To move kernels by an optimiser, take their parameters from elv.trainable(model)."
        )
    if matters:
        rows = np.flatnonzero(too_wide)
        names = (f"{model.tickers[layout.rows[row]]} ({at_expiry.widths[row]:.3g})" for row in rows)
        raise InputError(
            f"By this expiry the vol times root time of {listing(names)} is above {WIDEST:g}, the "
            "most that elvjax prices. Give an earlier expiry, or check that vols are decimals."
        )
    return 1.0


def price_bounds(
    at_expiry: AtExpiry, payoff: Payoff, underlying: Underlying, is_quanto: bool = False
) -> Float[ArrayLike, " 2"]:
    """The least and the most that one unit of the payoff can be worth today, in any model.

    A quanto's mean in the currency paid depends on the model, so the forwards bound nothing.
    """
    xp = array_library(at_expiry, payoff, underlying)
    low, high = -np.inf, np.inf
    if not is_quanto and (level := _level_bounds(at_expiry, underlying)) is not None:
        low, high = payoff.bounds(level)
    return xp.stack([xp.where(payoff.can_be_negative(), low, xp.maximum(low, 0.0)), high])


def _level_bounds(at_expiry: AtExpiry, underlying: Underlying) -> LevelBounds | None:
    """What the forwards alone say of the underlying, or None for an extreme with a short leg."""
    if underlying.has_short_leg:
        return None
    weights = at_expiry.shares if underlying.weights is None else underlying.weights
    xp = array_library(at_expiry, weights)
    values = xp.asarray(weights)[None, :] * at_expiry.prices[:, : np.shape(weights)[0]]
    gains, losses = (xp.maximum(sign * values, 0.0).sum(axis=1) for sign in (1, -1))
    least = most = values[1].sum()
    if underlying.kind == "best-of":
        least = values[1].max()
    if underlying.kind == "worst-of":
        gains = xp.where(values > 0, values, np.inf).min(axis=1)
        least, most = 0.0, gains[1]
    return LevelBounds(at_expiry.discount, least, most, gains, losses)
