"""A basket's Black vols at one expiry, and the correlations that they imply."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.marginals.marginal import Marginal
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.black import implied_deviation
from elvjax.numerics.kinks import ramp
from elvjax.numerics.sampling import Sampler, estimate
from elvjax.programs.program import program

# Below these shares of the forward an option's value is lost in the engine's error.
_LEAST_VALUE, LEAST_SAMPLED_VALUE = 1e-13, 1e-6


@program
def black_vols(
    basket: BasketModel,
    years: Array,
    sampler: Sampler | None,
    tilts: Array | None,
    levels: Array,
    relative: Array,
) -> Float[Array, "5 strike"]:
    """Spot, forward, strikes, vols and time values per unit of forward, as one array to fetch."""
    forward = basket.forward(years)
    strikes = levels * jnp.where(relative, jax.lax.stop_gradient(basket.spot), 1.0)
    if sampler is None:
        values, least = basket.time_values(years, strikes) / forward, _LEAST_VALUE
    else:
        draw, amounts = basket.member_sampler(years, tilts), basket.amounts(years)
        sides = jnp.where(strikes >= forward, 1.0, -1.0)

        def payments(normals: Array) -> Array:
            ratios, weights = draw(normals)
            gains = (ratios @ amounts)[None, :] - strikes[:, None]
            return weights[:, None] * ramp(sides[:, None] * gains).T

        values, least = estimate(payments, sampler).value / forward, LEAST_SAMPLED_VALUE
    vols = implied_deviation(jnp.log(strikes / forward), values) / jnp.sqrt(years)
    vols = jnp.where((values > least) & (forward > 0), vols, jnp.nan)
    return jnp.stack(jnp.broadcast_arrays(basket.spot, forward, strikes, vols, values))


@program
def implied_correlations(basket: BasketModel, years: Array, strikes: Array, vols: Array) -> Array:
    forward = basket.forward(years)

    def member_vols(marginal: Marginal) -> Array:
        # Beyond these scores a member has no mass left to give a vol.
        low, high = marginal.quantile(jnp.array([-6.5, 6.5]))
        return marginal.vols(jnp.clip(jnp.log(strikes / forward), low, high), years)

    risks = (basket.amounts(years) / forward)[:, None] * jax.vmap(member_vols)(
        basket.surface.at(years)
    )
    apart = jnp.sum(risks**2, axis=0)
    return (vols**2 - apart) / (risks.sum(axis=0) ** 2 - apart)
