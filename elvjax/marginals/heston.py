"""Heston's stochastic volatility model, by its characteristic function.

Sources: Heston (1993), A Closed-Form Solution for Options with Stochastic
Volatility with Applications to Bond and Currency Options. The function is a rearrangement of the
form in Albrecher, Mayer, Schoutens and Tistaert (2007), The Little Heston Trap.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Real

from elvjax.programs.tracing import store_as_floats


class Heston(eqx.Module):
    """The law of ln(S/F) after `years`, where dS = sqrt(v) S dW and v starts at `variance`:

    dv = reversion (long_variance - v) dt + vol_of_variance sqrt(v) dZ, dW dZ = correlation dt.

    Price it with `cos_price`; pass its `characteristic` to `marginal_from_characteristic`.
    """

    variance: Real[ArrayLike, ""]
    reversion: Real[ArrayLike, ""]
    long_variance: Real[ArrayLike, ""]
    vol_of_variance: Real[ArrayLike, ""]
    correlation: Real[ArrayLike, ""]
    years: Real[ArrayLike, ""] = 1.0

    def __check_init__(self) -> None:
        store_as_floats(self, list(vars(self)))

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        """E[exp(i u X)], in the form whose logarithm never crosses its branch cut.

        No term divides by `vol_of_variance`, which may be 0 while `reversion` is positive.
        """
        u = jnp.asarray(u)
        source, noise = u * (u + 1j), jnp.square(self.vol_of_variance)
        pull = self.reversion - 1j * u * self.correlation * self.vol_of_variance
        still = u == 0
        root = jnp.sqrt(jnp.where(still, 1.0, pull**2 + noise * source))
        settled, spent = -source / (pull + root), -jnp.expm1(-root * self.years)
        span = settled * spent / (2 * root)
        growth = noise * span
        tiny = jnp.abs(growth) < 1e-8
        log_ratio = jnp.where(
            tiny, 1 - growth / 2, jnp.log1p(growth) / jnp.where(tiny, 1.0, growth)
        )
        level = (settled * self.years - 2 * span * log_ratio) * self.reversion * self.long_variance
        return jnp.exp(level - self.variance * source * spent / (2 * root * (1 + growth)))
