"""The dates at which a basket's smile is priced, and an estimate of its variance at each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.model.basket_model import BasketModel

# Times, from 1/16 to 32 years, that become knots where no expiry is near.
_EXTRA_TIMES = 2.0 ** np.arange(-4, 6)
# Only the expiries of this many legs, those with most risk, are considered.
_LEADING_LEGS = 8
_SPARE_KNOTS = 8


def choose_knots(basket: BasketModel) -> Float[Array, " knot"]:
    """Return the rising times, in years, that end the local-vol table's periods.

    They are chosen from the kernels' expiries, the expiries of the eight legs with most risk, and
    powers of two that fill long gaps. Their number depends only on the shapes of the basket's
    arrays, and places left over are padded with times beyond the last candidate.
    """
    surface, kernels = basket.surface, basket.kernels
    risks = jnp.abs(basket.amounts(0.0)) * surface.marginals.width()[:, 0]
    risks, leading = jax.lax.top_k(risks / risks.sum(), min(_LEADING_LEGS, len(risks)))
    # A lone kernel serves all dates, so nothing changes at its own.
    kernel_years = kernels.years if len(kernels.years) > 1 else kernels.years[:0]
    quoted = jnp.concatenate([kernel_years, surface.years[leading].ravel()])
    weights = jnp.concatenate(
        [jnp.full(len(kernel_years), 2.0), jnp.repeat(risks, surface.years.shape[1])]
    )
    # An expiry that several share counts once, with the sum of their weights.
    same = jnp.abs(quoted[:, None] - quoted[None, :]) < 1e-9
    weights = jnp.where(jnp.argmax(same, axis=1) == np.arange(len(quoted)), same @ weights, 0.0)

    used = weights > 0
    first = jnp.min(quoted, where=used, initial=np.inf)
    near = jnp.any(
        (jnp.abs(jnp.log(_EXTRA_TIMES[:, None] / quoted[None, :])) < np.log(1.45)) & used[None, :],
        axis=1,
    )
    unneeded = near | ((_EXTRA_TIMES < 0.2) & (first > _EXTRA_TIMES))
    extra_weights = jnp.where(unneeded, 0.0, np.minimum(1.5, 4 / _EXTRA_TIMES))

    count = max(len(kernels.years), surface.years.shape[1]) + _SPARE_KNOTS
    times, weights = (
        jnp.concatenate([quoted, _EXTRA_TIMES]),
        jnp.concatenate([weights, extra_weights]),
    )
    weights, chosen = jax.lax.top_k(weights, count)
    padding = jnp.max(times) * (2.0 + np.arange(count))
    return jnp.sort(jnp.where(weights > 0, times[chosen], padding))


def rough_variances(basket: BasketModel, times: Float[Array, " knot"]) -> Float[Array, " knot"]:
    """Estimate the total variance of the basket over its gross value at each of `times`.

    The legs are taken as jointly normal, at about their at-the-money vols, with the kernels'
    correlation pattern or else their average correlation. It serves to size tables and grids.
    """
    surface, kernels = basket.surface, basket.kernels
    rates = surface.marginals.width() ** 2 / surface.years
    widths = jnp.sqrt(
        times[None, :] * jax.vmap(jnp.interp, (None, 0, 0))(times, surface.years, rates)
    )
    amounts = basket.amounts(0.0)
    risks = (amounts / jnp.abs(amounts).sum())[:, None] * widths

    own = jnp.sum(risks**2, axis=0)
    if kernels.pattern is not None or basket.has_matrix:
        together = jax.vmap(lambda at, risks: kernels.at(at).sum_variance(risks))(times, risks.T)
        return 0.001 * own + together

    states = jax.vmap(lambda kernel: kernel.states())(kernels.kernels)
    mean = lambda values: jnp.sum(states.probabilities * values, axis=1)  # noqa: E731
    shifts = mean(states.shifts**2) - mean(states.shifts) ** 2
    shared = shifts + mean(states.correlations * states.widths**2)
    correlation = jnp.interp(times, kernels.years, shared / (shifts + mean(states.widths**2)))
    # A spread that is hedged in this measure still has the risk of its legs' different shapes.
    return (1.001 - correlation) * own + correlation * risks.sum(axis=0) ** 2
