"""The exact pricer: preintegration along the basket's own factor.

With that factor Z and the residuals e of `own_factor`, a call is E[E[max(B(Z, e) - K, 0) | e]]. At
each point e of a quadrature rule the basket B is a cubic spline in Z, and the inner integral runs
between the places where that crosses the strike. That removes the payoff's kink. What is left is
smooth in e, so few points suffice. Up to three names the rule is a lattice, and above that Sobol's.
Nothing is expanded in a series, so the only error of note is the rule's, which its batches measure.

Source: Griewank, Kuo, Leövey and Sloan (2018), High dimensional integration
of kinks and jumps: smoothing by preintegration. Their result needs B to be monotone in Z, which a
spread need not be: see `crossings`. The choice of Z and the spline are ours.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.basket.crossings import NODES, means_along_factor, values_along_factor
from elvjax.basket.legs import FEW_LEGS, SOME_LEGS, Legs
from elvjax.basket.own_factor import own_factor
from elvjax.basket.rules import lattice_rule, most_batches, sobol_rule
from elvjax.basket.variance_reduction import controlled, tail_shares, toward_tails
from elvjax.kernels.copula import Copula
from elvjax.kernels.pattern import correlation_matrix, own_variances
from elvjax.numerics import grid
from elvjax.programs.loops import map_where
from elvjax.programs.tracing import largest_in_batch

_MOST_READ_FINELY = 128
_LEAST_SLOPE = 0.15
# Z is not turned into a direction in which the names have less variance than this.
_LEAST_VARIANCE = 1e-4

# Each leg's loading l_i on Z, and the map from a rule's points to the legs' residuals.
Conditioning = tuple[Float[Array, " leg"], Callable[[Array], Array]]


def preintegrated_values(
    legs: Legs,
    copula: Copula,
    gaps: Float[Array, " strike"],
    two_sided: bool,
    batches: Int[ArrayLike, ""],
    first: Int[ArrayLike, ""] = 0,
    holds_factor: bool = False,
) -> Float[Array, "batch strike"]:
    """Undiscounted out-of-the-money values at strikes `gaps` above the forward, by each batch.

    They are puts for negative `gaps`, and otherwise calls. Only the rows from `first` up to
    `batches` are worked out, and the others are 0. No amount is negative unless `two_sided`.

    Any Z gives the same integral. With `holds_factor` it does not follow the legs in a derivative,
    which then differs only by the rule's error, and is several times as quick.
    """
    count, amounts = len(legs.amounts), legs.amounts
    held = jax.lax.stop_gradient(legs)
    risks, shares = (
        held.risks() if holds_factor else _to_first_order(legs.risks()),
        tail_shares(held),
    )
    sides = jnp.stack([amounts * (amounts >= 0), -amounts * (amounts < 0)][: 1 + two_sided])
    logs = grid.spline_at(legs.coefficients, copula.scores)
    means = jnp.matmul(grid.normal_weights(grid.SCORES), jnp.exp(logs))
    means /= (copula.probabilities @ means)[None, :]
    factors, to_nodes = _readings(count)
    normal, numbers = grid.normal_weights(NODES), np.arange(most_batches(count))
    over_factor = to_nodes @ normal
    # Under vmap, a bound that differs within the batch would make every branch run.
    start, stop = -largest_in_batch(-jnp.asarray(first)), largest_in_batch(batches)

    def in_state(state: Copula, logs: Array, means: Array) -> Float[Array, "batch strike"]:
        loadings, table = state.factor_loadings(count), grid.spline_of_table(logs)
        slopes, residuals_of = (_by_cholesky if count <= SOME_LEGS else _by_factors)(
            risks, loadings
        )
        # The controls' means must share the error of the readings, or it would pass for noise.
        own = jnp.outer(NODES, jnp.sqrt(jnp.maximum(1 - slopes**2, 1e-12)))
        controls = normal @ jnp.matmul(over_factor, _ratios(table, slopes, own, factors))

        def values(batch: Array) -> Float[Array, " strike"]:
            if count == FEW_LEGS:
                points, weights = lattice_rule(batch)
                residuals = residuals_of(points)
            else:
                points, _ = sobol_rule(
                    count if count <= SOME_LEGS else 1 + sum(loadings.shape), batch
                )
                plain, chooser = residuals_of(points[:, 1:]), points[:, 0]
                residuals, weights = toward_tails(plain, loadings, slopes, shares, chooser)
            ratios = _ratios(table, slopes, residuals, factors)
            if FEW_LEGS < count <= SOME_LEGS:
                misses = jnp.matmul(over_factor, ratios) - controls[None, :]
                weights = controlled(weights, misses * (risks != 0)[None, :])
            curves = jnp.einsum("pnl,sl->spn", ratios, sides) + 1e-30
            if len(factors) < len(NODES):
                curves = jnp.exp(jnp.log(curves) @ to_nodes)
            # Each side is scaled to its known mean, which makes put-call parity exact.
            curves *= ((sides @ means + 1e-30) / (means_along_factor(curves) @ weights))[
                :, None, None
            ]
            levels = curves[0] - curves[1] if two_sided else curves[0]
            return weights @ values_along_factor(levels, gaps + amounts.sum(), gaps >= 0)

        return map_where(
            values, numbers, (numbers >= start) & (numbers < stop), jnp.zeros_like(gaps)
        )

    by_state = copula.for_each_state(in_state, jnp.zeros((len(numbers), len(gaps))), logs, means)
    wanted = (numbers >= first) & (numbers < batches)
    return jnp.tensordot(copula.probabilities, by_state, 1) * wanted[:, None]


@jax.custom_jvp
def _to_first_order(risks: Float[Array, " leg"]) -> Float[Array, " leg"]:
    """The `risks`, which a second derivative holds: the rule's error is too rough in them."""
    return risks


_to_first_order.defjvp(lambda primals, tangents: (jax.lax.stop_gradient(*primals), *tangents))


def _by_cholesky(risks: Float[Array, " leg"], loadings: Float[Array, "leg common"]) -> Conditioning:
    """Z and the residuals, from a Householder reflection of the correlation's Cholesky factor."""
    root = jnp.linalg.cholesky(correlation_matrix(loadings))
    direction = _unit(risks @ root)
    if len(risks) == FEW_LEGS:
        # On the lattice any Z gives the same sum, so it never needs a derivative.
        direction = _turned(*jax.lax.stop_gradient((direction, root, jnp.sign(risks))))
    mirror = direction.at[0].add(jnp.where(direction[0] < -0.9, -1.0, 1.0))
    across = root[:, 1:] - jnp.outer(root @ mirror, mirror[1:]) * (2 / (mirror @ mirror))
    return root @ direction, lambda points: points @ across.T


def _turned(
    direction: Float[Array, " leg"], root: Float[Array, "leg leg"], signs: Float[Array, " leg"]
) -> Float[Array, " leg"]:
    """Z's `direction`, turned until every leg gains as Z rises.

    A spread then crosses each strike once, which keeps the lattice's integrand smooth. The turn is
    a ridge regression of the wanted slopes on the rows of `root`, so names that move as one are
    left alone.
    """
    rows = signs[:, None] * root
    slopes = rows @ direction
    wanted = (jnp.maximum(slopes, 0.0) ** 4 + _LEAST_SLOPE**4) ** 0.25
    normal = rows.T @ rows + _LEAST_VARIANCE * jnp.eye(len(root))
    return _unit(direction + jnp.linalg.solve(normal, (wanted - slopes) @ rows))


def _unit(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    return vector * jax.lax.rsqrt(vector @ vector + 1e-200)


def _by_factors(risks: Float[Array, " leg"], loadings: Float[Array, "leg common"]) -> Conditioning:
    """Z and the residuals of many legs: draw the factors and own noises, and project out Z."""
    on_common, on_own, slopes = own_factor(risks, loadings)
    widths = jnp.sqrt(own_variances(loadings))

    def residuals(points: Float[Array, "point dimension"]) -> Float[Array, "point leg"]:
        common, own = jnp.split(points, [loadings.shape[1]], axis=1)
        normals = common @ loadings.T + own * widths[None, :]
        return normals - jnp.outer(common @ on_common + own @ on_own, slopes)

    return slopes, residuals


def _ratios(
    table: Float[Array, "coefficient leg"],
    slopes: Float[Array, " leg"],
    residuals: Float[Array, "point leg"],
    factors: Float[np.ndarray, " reading"],
) -> Float[Array, "point reading leg"]:
    """Each leg's S/F at each point of the residuals and each of these values of Z.

    `table` holds each leg's ln(S/F) as a spline in its normal Y.
    """
    legs = len(slopes)
    cell, fraction = grid.locate(residuals[:, None] + factors[None, :, None] * slopes[None, None])
    flat, first = table.ravel(), cell * legs + np.arange(legs, dtype=np.int32)[None, None, :]
    terms = [
        weight
        * flat.at[first + at * legs].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for at, weight in enumerate(grid.cubic_weights(fraction))
    ]
    return jnp.exp(terms[0] + terms[1] + terms[2] + terms[3])


@functools.cache
def _readings(legs: int) -> tuple[Float[np.ndarray, " reading"], Float[np.ndarray, "reading node"]]:
    """The values of Z at which so many legs are read, and the matrix of a spline on to `NODES`.

    The log of a sum of several legs is smooth in Z, so far nodes can be interpolated.
    """
    from scipy.interpolate import make_interp_spline

    near, far = (1, 1) if legs <= FEW_LEGS else (1, 3) if legs <= _MOST_READ_FINELY else (2, 4)
    steps = np.abs(np.arange(len(NODES)) - len(NODES) // 2)
    read = NODES[steps % np.where(steps <= len(NODES) // 4, near, far) == 0]
    return read, make_interp_spline(read, np.eye(len(read)), k=5)(NODES).T
