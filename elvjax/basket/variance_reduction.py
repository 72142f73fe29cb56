"""Importance sampling and control variates for a Sobol rule over a basket's residuals.

A volatile stock's calls owe much to outcomes that a few thousand plain points never reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvjax.basket.legs import SOME_LEGS, Legs
from elvjax.kernels.pattern import own_variances
from elvjax.numerics.normal import normal_cdf

# A point is sent this many standard deviations up one leg's residual.
_SHIFT = 2.2


def tail_shares(legs: Legs) -> Float[Array, " leg"]:
    """The share of the shifted points that goes to each leg.

    They go to the legs that gain most in a far rise. Among a few legs that is measured as a share
    of each one's own value, so that the rule does not change with the spots, and none goes without.
    """
    is_few = len(legs.amounts) <= SOME_LEGS
    amounts = jnp.sign(legs.amounts) if is_few else legs.amounts
    sizes = jnp.abs(Legs(amounts, legs.coefficients).gains(jnp.array(3.5))) ** 1.5
    shares = sizes / sizes.sum()
    return (shares + jnp.abs(amounts) / jnp.abs(amounts).sum()) / 2 if is_few else shares


def toward_tails(
    residuals: Float[Array, "point leg"],
    loadings: Float[Array, "leg common"],
    slopes: Float[Array, " leg"],
    shares: Float[Array, " leg"],
    chooser: Float[Array, " point"],
) -> tuple[Float[Array, "point leg"], Float[Array, " point"]]:
    """The residuals with half of their points shifted, each into one leg's tail, and new weights.

    This is importance sampling from a defensive mixture. The residuals R have the covariance
    C - l l', for the correlation C of the `loadings` and the `slopes` l. Adding t times its i-th
    column tilts their density by exp(t R_i - t^2 var R_i / 2), and a point's weight is the
    reciprocal of the mixture's tilt. The normal `chooser` picks a point's leg by their `shares`,
    and picks the same for its mirror image.
    """
    variances = 1 - slopes**2
    tilts = _SHIFT * jax.lax.rsqrt(variances + 1e-3)
    steps = tilts[None, :] * _chosen(2 * normal_cdf(chooser[: len(chooser) // 2, None]), shares)
    shifts = (steps @ loadings) @ loadings.T + steps * own_variances(loadings)[None, :]
    residuals += jnp.tile(shifts - jnp.outer(steps @ slopes, slopes), (2, 1))
    ratios = jnp.exp(tilts[None, :] * residuals - (tilts**2 * variances / 2)[None, :])
    # A leg with few points may have none in this batch, so the mixture is the one that was drawn.
    counts = jnp.sum(steps > 0, axis=0)
    weights = 1 / (len(steps) - counts.sum() + ratios @ counts)
    return residuals, weights / weights.sum()


def _chosen(
    drawn: Float[Array, "point 1"], shares: Float[Array, " leg"]
) -> Bool[Array, "point leg"]:
    """Mark one leg for each uniform number `drawn` that is below 1, with the chances `shares`.

    A few legs divide the unit interval among them. With many, a small change in one share would
    then move nearly every point to another leg, and a calibration would jump with each quote. So
    they run an exponential race, on numbers hashed from the point's, which few points change in.
    """
    if len(shares) <= SOME_LEGS:
        ends = jnp.cumsum(shares)[None, :]
        return (drawn < ends) & (drawn >= ends - shares[None, :])
    multipliers = np.random.default_rng(0).uniform(1e5, 1e6, (1, len(shares)))
    waits = -jnp.log1p(-(drawn * multipliers % 1)) / shares[None, :]
    return (drawn < 1) & (waits.argmin(axis=1, keepdims=True) == np.arange(len(shares))[None, :])


def controlled(
    weights: Float[Array, " point"], misses: Float[Array, "point control"]
) -> Float[Array, " point"]:
    """The weights, changed as little as can be so that each column of `misses` has the mean 0.

    A mean under them is the regression estimator with those columns as control variates.
    """
    terms = weights[:, None] * jnp.concatenate([jnp.ones((len(misses), 1)), misses], axis=1)
    normal = terms.T @ terms + 1e-9 * jnp.eye(terms.shape[1])
    weights *= 1 - terms @ jnp.linalg.solve(normal, terms.sum(axis=0).at[0].add(-1.0))
    return weights / weights.sum()
