"""How much of each leg's quanto drift the basket's level takes.

In the currency paid, leg i loses k_i sigma_i from its drift, with k = rho sigma_fx. As one
diffusion the basket then loses k_B times its local vol, where

    k_B = sum of k_i a_i w_i / (the standard deviation of sum of a_i w_i Z_i).

Here a_i is the leg's part of the forward, w_i its vol and Z_i its normal score. That is exact for
one stock. For several it is a Markovian projection, which holds each leg's share of the basket's
risk at its value at the forward.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.model.basket_model import BasketModel

# Under a calendar arbitrage a forward variance is kept to this share of the average, as Dupire's.
_FLOOR = 0.005
# This share of the legs' own variances leaves some risk in a spread that is hedged.
_RIDGE = 1e-4


def quanto_loadings(basket: BasketModel, knots: Float[Array, " knot"]) -> Float[Array, "knot leg"]:
    """Return the derivative of k_B in each leg's k, for the period that ends at each knot.

    Its sign is that of the leg's effect on the local vol's state, which rises as a short basket's
    level falls.
    """
    if basket.leg_count == 1:
        return jnp.ones((len(knots), 1))
    widths = jax.vmap(lambda years: basket.surface.at(years).width(), out_axes=1)(knots)
    widths = period_widths(jnp.broadcast_to(knots, widths.shape), widths).T

    def loadings(middle: Array, widths: Array) -> Array:
        amounts = basket.amounts(middle)
        risks = widths * amounts / (jnp.abs(amounts) if basket.two_sided else amounts).sum()
        variance = basket.kernels.at(middle).sum_variance(risks)
        return risks * jax.lax.rsqrt(variance + _RIDGE * risks @ risks)

    return jax.vmap(loadings)(knots - jnp.diff(knots, prepend=0.0) / 2, widths)


def period_widths(
    times: Float[Array, "leg time"], widths: Float[Array, "leg time"]
) -> Float[Array, "leg time"]:
    """Return the forward vol times root time of the period up to each time, or 0 if it is empty.

    `widths` are the vols times root time from today to those `times`.
    """
    spans = jnp.diff(times, prepend=0.0)
    rises = jnp.maximum(jnp.diff(widths**2, prepend=0.0), _FLOOR * widths**2 * spans / times)
    return jnp.where(spans > 0, jnp.sqrt(jnp.where(spans > 0, rises, 1.0)), 0.0)
