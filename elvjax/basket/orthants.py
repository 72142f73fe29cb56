"""The probability that every one of some correlated normals stays below its own bound."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.basket.legs import FEW_LEGS
from elvjax.basket.rules import GROUPS, sobol_rule
from elvjax.kernels.pattern import own_variances
from elvjax.numerics.normal import normal_cdf

_PLACKETT_POINTS = 32
BATCHES = 4
_LEADING_STRETCH = 1.4


def all_below(
    bounds: Float[Array, "level leg"],
    loadings: Float[Array, "leg common"],
    held: Float[Array, " leg"],
) -> Float[Array, "batch level"]:
    """The multivariate normal probability P(Y_i < bound_i for all i), for each row of `bounds`.

    The Y_i are standard normals with these `loadings` on common factors. `held` is 0 for a leg that
    is only padding, whose bound must be too high to matter, and 1 for the others. Beyond three legs
    the result has a row for each batch of a Sobol rule.
    """
    loadings = loadings * held[:, None]
    if len(loadings) == FEW_LEGS:
        return _trivariate(bounds, (1 - 1e-9) * loadings @ loadings.T)[None]
    return _over_factors(bounds, loadings)


def _trivariate(
    bounds: Float[Array, "level 3"], correlations: Float[Array, "3 3"]
) -> Float[Array, " level"]:
    """The trivariate normal distribution function at each row of `bounds`, by Plackett's identity.

    The slope of the probability in r_ij is the density of that pair at its bounds, times the chance
    that the third is below its own, given them. It is integrated by Gauss-Legendre quadrature along
    the correlations t r_ij, from independence at t = 0. The points crowd toward t = 1, where a
    correlation near 1 makes the density steep.

    Genz (2004), Numerical computation of rectangular bivariate and trivariate normal and t
    probabilities, reviews such methods. The spacing of the points is ours.
    """
    u, weights = np.polynomial.legendre.leggauss(_PLACKETT_POINTS)
    u = (u[:, None] + 1) / 2
    t, weights = 1 - u**4, 2 * weights * u[:, 0] ** 3
    total = normal_cdf(bounds).prod(axis=1)
    for i, j in itertools.combinations(range(3), 2):
        k = 3 - i - j
        x, y, z = (bounds[None, :, leg] for leg in (i, j, k))
        r, p, q = (t * correlations[pair] for pair in ((i, j), (i, k), (j, k)))
        apart = 1 - r**2
        density = jnp.exp(-((x - r * y) ** 2 / apart + y**2) / 2) / (2 * np.pi * jnp.sqrt(apart))
        mean = ((p - r * q) * x + (q - r * p) * y) / apart
        variance = jnp.maximum(1 - q**2 - (p - r * q) ** 2 / apart, 1e-14)
        third = normal_cdf((z - mean) * jax.lax.rsqrt(variance))
        total += correlations[i, j] * (weights @ (density * third))
    return total


def _over_factors(
    bounds: Float[Array, "level leg"], loadings: Float[Array, "leg common"]
) -> Float[Array, "batch level"]:
    """As `all_below`, by quasi-Monte Carlo over the factors, given which the legs are independent.

    The factors are first rotated to these legs' principal axes, which the Sobol rule's most even
    dimensions take. The leading one is stretched, with importance weights to match, so that it
    reaches the tails.
    """
    fixed = jax.lax.stop_gradient(loadings)
    axes = jnp.linalg.eigh(fixed.T @ fixed)[1][:, ::-1]
    axes *= jnp.where(jnp.cos(np.arange(len(fixed))) @ fixed @ axes < 0, -1.0, 1.0)[None, :]
    # These batches are the blocks of one sequence, which is far more even than four short ones.
    points, _ = jax.vmap(lambda batch: sobol_rule(loadings.shape[1], batch))(
        GROUPS * np.arange(BATCHES)
    )
    weights = jax.nn.softmax((1 - _LEADING_STRETCH**2) * points[..., 0] ** 2 / 2, axis=1)
    scales = jax.lax.rsqrt(own_variances(loadings))[None, None, :]
    means = points.at[..., 0].mul(_LEADING_STRETCH) @ (loadings @ axes).T

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def at_level(bound: Float[Array, " leg"]) -> Float[Array, " batch"]:
        chances = normal_cdf((bound[None, None, :] - means) * scales)
        return jnp.sum(weights * jnp.exp(jnp.log(chances + 1e-100).sum(axis=2)), axis=1)

    return jax.lax.map(at_level, bounds).T
