"""The range in which a local vol's table and a pinned grid are accurate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.localvol.knots import rough_variances
from elvjax.model.basket_model import BasketModel
from elvjax.products import terms
from elvjax.products.payoff import Payoff
from elvjax.programs.program import light_program
from elvjax.programs.tracing import known_value

# Beyond this vol sqrt(years), a spread's paths pile up more sharply than the table resolves.
_WIDEST_SPREAD = 1.5
# A leg counts towards that if it has this share of the largest leg's risk.
_LEAST_RISK = 0.1


def spread_refusal(basket: BasketModel, payoff: Payoff) -> str | None:
    """Return why the basket is too wide a spread for its local vol, or None if not or if traced."""
    width = known_value(_width(basket, payoff))
    if width is None or width <= _WIDEST_SPREAD:
        return None
    return (
        f"a spread's main legs may have a vol times root time of {_WIDEST_SPREAD:g} at most, and "
        f"one has {width:.3g}, so the expiry must be sooner"
    )


def spread_validity(basket: BasketModel, payoff: Payoff) -> Float[ArrayLike, ""]:
    """Return the factor for a price: 1, or NaN where a trace hid the `spread_refusal`."""
    width = _width(basket, payoff)
    if known_value(width) is not None:
        return terms.array(1.0)
    return jnp.where(jnp.less_equal(width, _WIDEST_SPREAD), 1.0, jnp.nan)


def _width(basket: BasketModel, payoff: Payoff) -> Float[ArrayLike, ""]:
    """Return the largest vol sqrt(years) of a spread's main legs, or 0 for a basket of one sign."""
    if payoff.is_known() or not basket.two_sided:
        return 0.0
    return _spread_width(basket, terms.array(payoff.years))


@light_program
def _spread_width(basket: BasketModel, years: Float[ArrayLike, ""]) -> Float[Array, ""]:
    basket, years = jax.lax.stop_gradient((basket, jnp.maximum(years, 1e-10)))
    widths = basket.surface.at(years).width()
    risks = jnp.abs(basket.amounts(years)) * widths
    return jnp.max(widths, where=risks >= _LEAST_RISK * risks.max(), initial=0.0)


@light_program
def carry_in_deviations(basket: BasketModel, years: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """Return the distance from the spot to the forward at `years`, in standard deviations.

    It is measured in the log level, or in the level for a basket that can cross zero. The basket's
    deviation is a rough estimate. The result is never negative and has no derivative.
    """
    basket, years = jax.lax.stop_gradient((basket, jnp.maximum(years, 1e-10)))
    forward, gross = basket.forward(years), jnp.abs(basket.shares * basket.spots).sum()
    carry = (forward - basket.spot) / gross if basket.two_sided else jnp.log(forward / basket.spot)
    return jnp.nan_to_num(jnp.abs(carry) / jnp.sqrt(rough_variances(basket, years[None])[0]))
