"""A basket's members at one date, as every engine takes them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.marginals.marginal import Marginal
from elvjax.numerics import grid

# Up to this many legs, integrals over the names have so few dimensions that a lattice takes them.
FEW_LEGS = 3
# Up to this many, a matrix of legs by legs costs little.
SOME_LEGS = 32


class Legs(eqx.Module):
    """The sum of amounts_i exp q_i, where an amount is shares times forward, of either sign.

    Legs that only pad the arrays come last, and have the amount 0.
    """

    amounts: Float[Array, " leg"]
    coefficients: Float[Array, "coefficient leg"]

    @staticmethod
    def of(marginals: Marginal, amounts: Float[Array, " leg"]) -> "Legs":
        return Legs(amounts, marginals.coefficients().T)

    def gains(self, scores: Float[Array, "*n"]) -> Float[Array, "*n leg"]:
        """Each leg's value less its forward, at the given scores."""
        amounts = jnp.expand_dims(self.amounts, range(scores.ndim))
        return amounts * (jnp.exp(grid.spline_at(self.coefficients, scores)) - 1)

    def risks(self) -> Float[Array, " leg"]:
        """Roughly the standard deviation of each leg's value, negative for a short leg.

        It is the change in that value from the normal score -1.5 to 1.5, over 3.
        """
        down, up = self.gains(jnp.array([-1.5, 1.5]))
        return (up - down) / 3
