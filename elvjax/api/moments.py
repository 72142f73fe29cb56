"""The moments of a basket's level at one expiry: a model's, or those of a ticker's own quotes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.basket.exact_moments import WIDEST, exact_moments
from elvjax.basket.moments import Moments
from elvjax.engines.cautions import tell_of_model_limits
from elvjax.engines.limits import within_range
from elvjax.errors import InputError, listing, unknown
from elvjax.marginals.fitting import fit_smiles
from elvjax.marginals.marginal import Marginal
from elvjax.market.expiry import DAYS_A_YEAR, Expiry
from elvjax.market.market import Market
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares, require_model
from elvjax.products import terms
from elvjax.programs.program import light_program, program
from elvjax.programs.tracing import is_traced, on_host


def moments(
    model: Model | Market, basket: Shares, expiry: Expiry | Float[ArrayLike, ""]
) -> Moments:
    """E[B], E[B^2] and E[B^3] of the basket's level B at `expiry`, with no sampling or expansion.

    The result also has the `deviation` and the `skewness`. Given a `Market` in place of a model,
    `basket` is one ticker and `expiry` one at which it is quoted, and the moments are those of its
    own smile, as a calibration fits it. Both work under `jit`, `grad` and `vmap`. A stock whose vol
    times root time is above 1.6 is refused, or gives NaN if traced.
    """
    if isinstance(model, Market):
        return _quoted_moments(model, basket, expiry)
    require_model(model)
    shares = basket if isinstance(basket, dict) else terms.by_ticker(basket)
    years = terms.years_to(expiry, counter := model.dates.counter())
    if terms.is_at_most(years, 0):
        raise InputError("Today's level is known, and has no spread. Give a later expiry.")
    selection = model.selection(shares)
    factor = within_range(model, shares, years) * model.dates.validity(counter)
    factor *= _within_grid(selection.at_expiry(years).main_widths().max())
    tell_of_model_limits(model, shares, years)
    return on_host(
        _basket_moments(selection.unplanned(years), terms.array(years), terms.array(factor))
    )


def _quoted_moments(market: Market, ticker: Any, expiry: Any) -> Moments:
    if not isinstance(ticker, str) or is_traced(expiry):
        raise InputError("A market's moments are those of one smile. Give a ticker and its expiry.")
    if not (own := [part for part in market.slices if part.ticker == ticker]):
        raise unknown("ticker", ticker, market.spots)
    gaps = np.abs([part.years - terms.years_to(expiry, market.day_count) for part in own])
    labels = [part.label for part in own]
    at = labels.index(expiry) if expiry in labels else int(gaps.argmin())
    if expiry not in labels and gaps[at] > 1 / DAYS_A_YEAR:
        raise InputError(f"{ticker} is not quoted at {expiry}. Give one of {listing(labels)}.")
    smile = Marginal(fit_smiles(own, indices=tuple(market.indices)).marginals.log_slopes[at])
    return on_host(
        _smile_moments(smile, terms.array(own[at].forward * _within_grid(smile.width())))
    )


def _within_grid(width: Any) -> Any:
    """Return 1 if the grid of scores holds the third moment at this width. Else raise, or NaN."""
    if terms.is_above(width, WIDEST):
        raise InputError(
            f"A stock's vol times root time is above {WIDEST:g} by this expiry, so its third "
            "moment rests on moves of over eight deviations. Give an earlier expiry."
        )
    return jnp.where(width > WIDEST, np.nan, 1.0) if is_traced(width) else 1.0


@program
def _basket_moments(basket: BasketModel, years: Array, factor: Array) -> Moments:
    found = exact_moments(basket.legs(years), basket.kernels.at(years))
    return jax.tree.map(lambda moment: factor * moment, found)


@light_program
def _smile_moments(smile: Marginal, forward: Array) -> Moments:
    return Moments(forward, forward**2 * smile.moment(2), forward**3 * smile.moment(3))
