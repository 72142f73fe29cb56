"""What a product is written on: the basket, a part of it, or its worst or best member."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.numerics.kinks import largest
from elvjax.programs.module import Module
from elvjax.programs.tracing import array_library

UnderlyingKind = Literal["basket", "part", "worst-of", "best-of", "members"]


class Underlying(Module):
    """A rule that turns the members' prices S_i into one level.

    With `weights` w_i, a "worst-of" is min w_i S_i and a "best-of" is max w_i S_i, over the legs
    whose weight is not 0. A "part" of the basket is the sum of w_i S_i. The whole "basket" has no
    weights, since its model holds the shares. For "members" the level is that sum too, but the
    payoff reads the prices themselves, taking the legs in `order`.
    """

    kind: UnderlyingKind = eqx.field(static=True, default="basket")
    weights: Float[ArrayLike, " leg"] | None = None
    order: Int[ArrayLike, " member"] | None = None
    has_short_leg: bool = eqx.field(static=True, default=False)

    @property
    def is_extreme(self) -> bool:
        return self.kind in ("worst-of", "best-of")

    def of_prices(self, prices: Any, shares: Any) -> Any:
        """The level at known `prices`, whose last axis follows the basket's `shares`."""
        weights = shares if self.weights is None else self.weights
        if not self.is_extreme:
            return prices @ weights
        xp, sign = array_library(prices, weights), 1.0 if self.kind == "best-of" else -1.0
        prices, weights = xp.broadcast_arrays(prices, weights)
        return sign * xp.where(weights != 0, sign * weights * prices, -xp.inf).max(axis=-1)

    def level(self, prices: Float[Array, "*time leg path"]) -> Float[Array, "*time path"]:
        """The level on each path. The kink where two members cross has smoothed derivatives."""
        assert self.weights is not None
        weights = jnp.asarray(self.weights)
        values = prices * jnp.expand_dims(weights, (*range(prices.ndim - 2), -1))
        if not self.is_extreme:
            return values.sum(axis=-2)
        sign = 1.0 if self.kind == "best-of" else -1.0
        # Padding comes last, so the first leg is always held.
        legs = sign * jnp.moveaxis(values, -2, 0)
        return sign * largest(legs[0], legs[1:], jnp.where(weights[1:] == 0, 0.0, 1.0))
