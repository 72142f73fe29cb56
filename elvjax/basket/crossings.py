"""Options on a curve B(Z) of one standard normal, from the places where it crosses the strike.

A curve is the cubic spline through its levels at `NODES`. Each cell between two nodes is integrated
against the normal density by Gauss-Legendre quadrature.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvjax.numerics.normal import normal_pdf

_STEP = 0.3
NODES = _STEP * np.arange(-24, 25)
_CELLS = len(NODES) - 1
_POINTS, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(3)) + np.array([[1], [0]])) / 2
# The nearer a cell is to Z = 0, the higher its rank.
_BY_RANK = np.argsort(-np.abs(np.arange(_CELLS) - _CELLS / 2 + 0.25)).astype(np.int32)
_RANKS = np.argsort(_BY_RANK).astype(np.int32)


def means_along_factor(levels: Float[Array, "*curve node"]) -> Float[Array, "*curve"]:
    """E B(Z) for each curve."""
    _, integrals, chances = _tables()
    return levels @ (integrals.sum(axis=1) / chances.sum())


def values_along_factor(
    levels: Float[Array, "point node"],
    strikes: Float[Array, " strike"],
    calls: Bool[Array, " strike"],
) -> Float[Array, "point strike"]:
    """E max(B(Z) - K, 0) for a call and E max(K - B(Z), 0) for a put, for each curve and strike.

    A cell counts whole if the option is in the money at its left end. The cell in which B rises
    through K, and that in which it falls through it, are then put right by the integral of B - K
    from the crossing to the cell's right end. Of several, the one nearest to Z = 0 is taken.
    """
    cubics, integrals, chances = _tables()
    # XLA may work a level out twice with different rounding, so one on the strike must not tie.
    above = levels[:, None, :] > strikes[None, :, None] + 1e-13
    left, right = above[..., :-1], above[..., 1:]
    gains = (levels @ integrals)[:, None, :] - (strikes[:, None] * chances[None, :])[None]
    whole = jnp.sum(jnp.where(left == calls[None, :, None], gains, 0.0), axis=-1)

    def best(crossed: Array) -> Array:
        return jnp.max(jnp.where(crossed, _RANKS[None, None, :], -1), axis=-1)

    ranks = jnp.stack([best(right & ~left), best(left & ~right)])
    cells = jnp.asarray(_BY_RANK)[jnp.maximum(ranks, 0)]
    places = cells + _CELLS * np.arange(len(levels), dtype=np.int32)[None, :, None]
    c0, c1, c2, c3 = (
        (levels @ table).ravel().at[places].get(mode="promise_in_bounds") for table in cubics
    )
    # A fall is made a rise, and where there is no crossing any rising line stands in.
    found, signs = ranks >= 0, np.array([1.0, -1.0])[:, None, None]
    c0, c2, c3 = (jnp.where(found, signs * c, 0.0) for c in (c0 - strikes[None, None], c2, c3))
    c1 = jnp.where(found, signs * c1, 1.0)

    root, rest = _root(c0, c1, c2, c3), 0.0
    for point, weight in zip(_POINTS, _WEIGHTS, strict=True):
        t = root + point * (_STEP - root)
        density = normal_pdf(NODES[0] + _STEP * cells + t)
        rest += weight * (c0 + t * (c1 + t * (c2 + t * c3))) * density
    rest = jnp.where(found, rest * (_STEP - root), 0.0)
    return jnp.where(calls[None, :], whole, -whole) + rest[0] + rest[1]


def _root(c0: Array, c1: Array, c2: Array, c3: Array) -> Array:
    """Where a cubic that rises through 0 within a cell is 0, by Newton's method.

    Only the last step is differentiated. The option's value is stationary at the root, so that is
    enough for its first three derivatives.
    """

    def newton(t: Array, c0: Array, c1: Array, c2: Array, c3: Array) -> Array:
        slope = jnp.maximum(c1 + t * (2 * c2 + 3 * t * c3), least)
        return jnp.clip(t - (c0 + t * (c1 + t * (c2 + t * c3))) / slope, -1e-6, _STEP + 1e-6)

    fixed = jax.lax.stop_gradient((c0, c1, c2, c3))
    chord = jnp.maximum(fixed[1] + _STEP * (fixed[2] + _STEP * fixed[3]), 1e-30)
    least = chord / 10
    t = newton(newton(jnp.clip(-fixed[0] / chord, 0.0, _STEP), *fixed), *fixed)
    return newton(t, c0, c1, c2, c3)


@functools.cache
def _tables() -> tuple[
    Float[np.ndarray, "4 node cell"], Float[np.ndarray, "node cell"], Float[np.ndarray, " cell"]
]:
    """Linear maps from a curve's levels to each cell's cubic and to its integral there.

    The cubic's coefficients rise in power. The last result is each cell's probability.
    """
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(NODES, np.eye(len(NODES)))
    z = NODES[:-1, None] + _STEP * _POINTS
    weights = _STEP * _WEIGHTS * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    integrals = np.einsum("cpn,cp->nc", spline(z), weights)
    return spline.c[::-1].transpose(0, 2, 1), integrals, weights.sum(axis=1)
