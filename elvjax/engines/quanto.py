"""A basket's distribution at one date in the currency paid, for engines that take no steps.

In that currency the Brownian motion of a foreign stock has the drift -k, with k = rho sigma_fx.
Were the stock at expiry a function of that motion's end alone, its normal score z would only move
by k sqrt(T). So each marginal q(z) becomes q(z - a), with

    a = k (integral of the forward vol over time) / (vol times root time).

That is exact for a vol that depends on time alone. Under a skew it is our own approximation to the
drift -k sigma(t, S), which paths and the grid follow. The copula is kept.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.localvol.quanto import period_widths
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.model.basket_model import BasketModel
from elvjax.numerics import grid

_WEIGHTS = grid.normal_weights(grid.SCORES)
# An expiry this close to the date, in years, is on it.
_INSTANT = 1e-9
# The weights of four neighbours in Catmull and Rom's cubic, by power of the place between them.
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


def in_currency_paid(basket: BasketModel, years: Float[ArrayLike, ""]) -> BasketModel:
    """Return a basket whose forwards and marginals are those of the currency paid, at `years` only.

    A forward gains the factor E[exp(q(z) - a z - a^2 / 2)],
    which the spot and the cash dividends carry. A basket with no foreign stock is returned as is.
    """
    if basket.quanto is None:
        return basket
    # A trade that is settled today has no marginal to move.
    is_live, legs = jnp.greater(years, 0), basket.leg_count
    years = jnp.where(is_live, years, 1.0)
    own = basket.surface.at(years)
    loadings = _integrated_vols(basket.surface, years, own.width()) / own.width()
    shifts = jnp.where(is_live, basket.quanto.covariances[:legs] * loadings, 0.0)

    tilts = -shifts[None] * (grid.SCORES[:, None] + shifts[None] / 2)
    gains = _WEIGHTS @ (jnp.exp(own.quantile(grid.SCORES)) * jnp.expm1(tilts))
    factors = 1 + jnp.pad(gains, (0, len(basket.spots) - legs))
    moved = Marginal(jax.vmap(_shifted)(own.log_slopes, shifts)[:, None])
    return dataclasses.replace(
        basket,
        spots=basket.spots * factors,
        dividends=basket.dividends * factors[:, None],
        surface=MarginalSurface(jnp.full((legs, 1), years), moved),
    )


def _integrated_vols(
    surface: MarginalSurface, years: Float[Array, ""], widths: Float[Array, " leg"]
) -> Float[Array, " leg"]:
    """Return each leg's forward vol integrated to `years`, at which it has these `widths`.

    The forward vol is constant from one of the leg's own expiries to the next.
    """
    is_passed = jnp.pad(surface.years < years - _INSTANT, ((0, 0), (0, 1)))
    quoted = jnp.pad(
        jnp.stack([surface.years, surface.marginals.width()]), ((0, 0), (0, 0), (0, 1))
    )
    times = jnp.where(is_passed, quoted[0], years)
    spans = jnp.diff(times, prepend=0.0)
    moves = period_widths(times, jnp.where(is_passed, quoted[1], widths[:, None]))
    return jnp.sum(moves * jnp.sqrt(jnp.where(spans > 0, spans, 1.0)), axis=1)


def _shifted(log_slopes: Float[Array, " slope"], shift: Float[Array, ""]) -> Float[Array, " slope"]:
    """Return the log slopes at z - `shift`, level beyond the grid, and smooth in the shift at 0."""
    place = -shift / grid.STEP
    cell, count = jnp.floor(jax.lax.stop_gradient(place)), len(log_slopes)
    near = np.arange(-1, 3)[:, None] + np.arange(count)[None] + cell.astype(int)
    t = place - cell
    weights = jnp.stack([jnp.ones(()), t, t**2, t**3]) @ _CATMULL_ROM
    return weights @ log_slopes[jnp.clip(near, 0, count - 1)]
