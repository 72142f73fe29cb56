"""The default kernel: a few market regimes."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from elvjax.kernels.kernel import Kernel, States


class Regimes(Kernel):
    """Regimes that all names share, each with its own probability, shift, width and correlation.

    The probabilities are scaled to sum to 1.
    """

    probabilities: Float[ArrayLike, " state"]
    shifts: Float[ArrayLike, " state"]
    widths: Float[ArrayLike, " state"]
    correlations: Float[ArrayLike, " state"]

    def states(self) -> States:
        odds = jnp.asarray(self.probabilities)
        return States(
            odds / odds.sum(),
            jnp.asarray(self.shifts),
            jnp.asarray(self.widths),
            jnp.asarray(self.correlations),
        )
