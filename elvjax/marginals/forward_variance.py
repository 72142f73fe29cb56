"""The forward variance that a stock's own term structure implies beyond its last expiry.

The average variance so far would repeat an earnings jump for ever, so a robust mean of the forward
variances between expiries is taken. It is Huber's M-estimate of their logarithm, in its smooth form
(the pseudo-Huber loss), with each period weighted by its length. The rule is our own heuristic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# In years: a period's weight falls by a factor of e for each of these that it lies in the past.
_MEMORY = 1.0
# Forward variances that differ by less than this in their logarithm are simply averaged.
_USUAL_CHANGE = 0.15
# A forward variance below this share of the average so far is raised, and stays positive.
_LOW_SHARE = 0.1
_ITERATIONS = 12


def elapsed_shares(
    years: Float[Array, " expiry"], until: Float[ArrayLike, ""]
) -> Float[Array, " expiry"]:
    """Return the share of each period that has passed at `until`. A period ends at an expiry.

    A repeated expiry is padding, and has a share of 0.
    """
    lengths = jnp.diff(years, prepend=0.0)
    passed = jnp.clip(until - (years - lengths), 0.0, lengths)
    return passed / jnp.where(lengths > 0, lengths, 1.0)


def forward_variance(
    years: Float[Array, " expiry"], variances: Float[Array, " expiry"], until: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    """Return the variance a year to expect after `until`, from the total `variances` up to then.

    It is positive, smooth in the variances, and exact for a flat term structure.
    """
    lengths, gains = jnp.diff(years, prepend=0.0), jnp.diff(variances, prepend=0.0)
    shares = elapsed_shares(years, until)
    average = shares @ gains / (shares @ lengths)
    rates = gains / jnp.where(lengths > 0, lengths, 1.0)
    logs = jnp.log(kept_positive(rates / average, _LOW_SHARE))
    starts = jnp.minimum(years - lengths - until, 0.0)
    weights = jnp.exp(starts / _MEMORY) * jnp.expm1(shares * lengths / _MEMORY)

    def reweighted(_: int, centre: Array) -> Array:
        trust = weights * jax.lax.rsqrt(1 + ((logs - centre) / _USUAL_CHANGE) ** 2)
        return trust @ logs / trust.sum()

    start = weights @ logs / weights.sum()
    return average * jnp.exp(jax.lax.fori_loop(0, _ITERATIONS, reweighted, start))


def kept_positive(values: Float[Array, "*shape"], low: float) -> Float[Array, "*shape"]:
    """Return `values` where they are above `low`, and below it a curve that falls toward 0.

    The curve is low / (1 + u + u^2) with u = 1 - value / low, which joins with two derivatives.
    """
    shortfall = jnp.maximum(1 - values / low, 0.0)
    return jnp.where(values > low, values, low / (1 + shortfall + shortfall**2))
