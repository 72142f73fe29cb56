"""Term structures of continuously compounded rates."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def accrued(
    pillars: Float[ArrayLike, "*name pillar"],
    rates: Float[ArrayLike, "*name pillar"],
    years: Float[ArrayLike, "*name"],
) -> Float[Array, "*name"]:
    """rate(t) t from zero rates at rising pillars: linear between them, at a flat rate outside.

    The last pillar may be repeated, as padding.
    """
    pillars, rates, years = jnp.asarray(pillars), jnp.asarray(rates), jnp.asarray(years)
    starts = jnp.concatenate([jnp.zeros_like(pillars[..., :1]), pillars[..., :-1]], axis=-1)
    lengths = pillars - starts
    forward_rates = jnp.diff(rates * pillars, axis=-1, prepend=0.0)
    forward_rates /= jnp.where(lengths > 0, lengths, 1.0)
    # A pillar belongs to the period that it ends, so theta looks the way that time runs.
    into = years[..., None] - starts
    spent = jnp.where(into > lengths, lengths, jnp.where((into > 0) | (starts == 0), into, 0.0))
    beyond = jnp.where(years > pillars[..., -1], years - pillars[..., -1], 0.0)
    return jnp.sum(forward_rates * spent, axis=-1) + rates[..., -1] * beyond


class RateCurve(eqx.Module):
    """Continuous zero rates, as decimals, at rising positive times in years."""

    years: Float[Array | np.ndarray, " pillar"]
    rates: Float[Array | np.ndarray, " pillar"]

    @staticmethod
    def flat(rate: float) -> "RateCurve":
        return RateCurve(np.ones(1), np.full(1, float(rate)))

    def discount(self, years: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        return jnp.exp(-accrued(self.years, self.rates, years))
