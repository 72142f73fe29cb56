"""A basket's exact second and third moments, by quadrature in each state of the kernel.

Write g_i for a leg's value less its forward, which is a function of its standard normal Y_i, and G
for their sum. With one correlation the legs are independent given the common factor, so their
conditional cumulants add up. Under a pattern or a matrix each leg's own Y_i is the factor in turn:

    E[G^2] = sum_i E[g_i E[G | Y_i]],    E[G^3] = sum_i E[g_i E[G^2 | Y_i]].

Given Y_i, two legs' covariance is Mehler's series: the sum over m of r^m a_m b_m, where r is their
partial correlation, and a and b are their coefficients on the Hermite polynomials.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.basket.legs import SOME_LEGS, Legs
from elvjax.basket.moments import Moments
from elvjax.kernels.copula import Copula
from elvjax.kernels.pattern import correlation_matrix
from elvjax.numerics import grid
from elvjax.programs.loops import recomputed

# Past this vol times root time, a thousandth of the third moment lies beyond the grid of scores.
WIDEST = 1.6
_TERMS = 12

Logs = Float[Array, "coefficient leg"]
Nodes = Float[np.ndarray, " node"]


def exact_moments(legs: Legs, copula: Copula) -> Moments:
    """Return E[B], E[B^2] and E[B^3] for the sum B of the legs, joined by the copula."""
    # In a large basket the legs' errors average out, so half the nodes do.
    nodes = grid.SCORES[:: 2 if len(legs.amounts) <= SOME_LEGS else 4]

    def in_state(state: Copula) -> Float[Array, " 2"]:
        logs = grid.spline_of_table(grid.spline_at(legs.coefficients, state.scores))
        if state.loadings is None:
            return _given_the_factor(logs, legs.amounts, state.correlations, nodes)
        return _given_each_leg(logs, legs.amounts, correlation_matrix(state.loadings), nodes)

    second, third = copula.probabilities @ copula.for_each_state(in_state, jnp.zeros(2))
    mean = legs.amounts.sum()
    return Moments(mean, mean**2 + second, mean**3 + 3 * mean * second + third)


def _normals(correlation: Float[Array, ""], nodes: Nodes) -> Float[Array, "factor own"]:
    """A standard normal with this correlation to a factor, at the nodes of both of its parts."""
    # The offset keeps the root's derivative finite at a correlation of 1.
    own = jnp.sqrt(jnp.maximum(1 - correlation**2, 1e-13))
    return correlation * nodes[:, None] + own * nodes[None, :]


def _given_the_factor(
    logs: Logs, amounts: Float[Array, " leg"], correlation: Float[Array, ""], nodes: Nodes
) -> Float[Array, " 2"]:
    """E[G^2] and E[G^3] in a state with one correlation. `logs` are splines of ln(S/F) in Y."""
    weights = grid.normal_weights(nodes)
    ratios = jnp.exp(grid.spline_at(logs, _normals(jnp.sqrt(correlation + 1e-13), nodes)))
    means = weights @ ratios
    apart = ratios - means[:, None, :]
    mean = (means - 1) @ amounts
    variance, skew = (weights @ apart**power @ amounts**power for power in (2, 3))
    return jnp.stack([mean**2 + variance, mean**3 + 3 * mean * variance + skew]) @ weights


def _given_each_leg(
    logs: Logs, amounts: Float[Array, " leg"], matrix: Float[Array, "leg leg"], nodes: Nodes
) -> Float[Array, " 2"]:
    """E[G^2] and E[G^3] in a state whose normals have this correlation `matrix`."""
    weights, orders = grid.normal_weights(nodes), range(_TERMS + 1)
    hermite = np.polynomial.hermite_e.hermevander(nodes, _TERMS) * weights[:, None]
    hermite /= np.sqrt([[math.factorial(order) for order in orders]])
    is_pair = ~np.eye(len(amounts), dtype=bool)

    def given(leg: Array) -> Float[Array, " 2"]:
        row = matrix[leg]
        normals = jax.vmap(partial(_normals, nodes=nodes))(row)
        gains = amounts[:, None, None] * jnp.expm1(jax.vmap(grid.spline_at)(logs.T, normals))
        terms = jnp.moveaxis(gains @ hermite, -1, 0)
        own = jnp.sqrt(jnp.maximum(1 - row**2, 1e-9))
        partials = is_pair * (matrix - jnp.outer(row, row)) / jnp.outer(own, own)
        mean = terms[0].sum(axis=0)
        variance = jnp.sum(gains**2 @ weights - terms[0] ** 2, axis=0)
        for order in orders[1:]:
            variance += jnp.sum(terms[order] * (partials**order @ terms[order]), axis=0)
        return jnp.stack([mean, mean**2 + variance]) @ (weights * terms[0, leg])

    return jax.lax.map(recomputed(given), jnp.arange(len(amounts))).sum(axis=0)
