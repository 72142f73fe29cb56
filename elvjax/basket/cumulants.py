"""A basket's cumulants given its own factor Z, at a cost in proportion to its names.

`own_factor` defines Z and the notation. The expansion rests on Mehler's formula: for standard
normals Y and Z with the correlation l, and orthonormal Hermite polynomials, E[h_n(Y) | Z] = l^n
h_n(Z).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.basket.legs import SOME_LEGS, Legs
from elvjax.basket.own_factor import own_factor
from elvjax.kernels.copula import Copula
from elvjax.kernels.pattern import own_variances
from elvjax.numerics import grid

# On an even grid the trapezoid rule converges geometrically.
FACTORS = np.linspace(-7.0, 7.0, 57)
FACTOR_WEIGHTS = grid.normal_weights(FACTORS)
_NODES = np.array([-4.6, -3.2, -2.0, -1.0, 0.0, 1.0, 2.0, 3.2, 4.6])
_TERMS, _TERMS_AT_NODES = 40, 20
_STRIDE = 2


class Cumulants(NamedTuple):
    mean: Float[Array, "*n factor"]
    variance: Float[Array, "*n factor"]
    third: Float[Array, "*n factor"]


def conditional_cumulants(legs: Legs, copula: Copula) -> Cumulants:
    """The mean, variance and third cumulant of the basket less its forward at each state and Z.

    If a leg is sum_n a_n h_n(Y) in orthonormal Hermite polynomials, and Y = l Z + s e, then by
    Mehler's formula its coefficient of h_m(e) given Z is

        c_m(Z) = s^m sum_n sqrt(C(n + m, m)) a_(n+m) l^n h_n(Z),

    and c_0 is its mean. The higher cumulants are small and smooth in Z, so they are worked out at
    a few nodes and interpolated.
    """
    risks = legs.risks()
    projection, mean_terms, node_terms, spline = _tables()
    floor = 1e-8 * jnp.sum(risks**2) + 1e-60

    def in_state(state: Copula) -> Cumulants:
        loadings = state.factor_loadings(len(risks))
        slopes = own_factor(risks, loadings).slopes
        series, powers = projection @ legs.gains(state.scores[::_STRIDE]), _powers(slopes)
        mean = jnp.matmul(mean_terms, jnp.sum(series * powers, axis=1))
        leading = powers[:_TERMS_AT_NODES]
        derivatives = [
            jnp.matmul(terms, series[m : m + _TERMS_AT_NODES] * leading)
            for m, terms in enumerate(node_terms, 1)
        ]
        variance, third = _sum_cumulants(derivatives, loadings, slopes)
        variance = jnp.maximum(variance, 0.0) + floor
        fine = jnp.exp(spline @ jnp.log(variance))
        return Cumulants(mean, fine, jnp.matmul(spline, third / variance**1.5) * fine**1.5)

    zeros = jnp.zeros(len(FACTORS))
    idle = Cumulants(zeros, zeros, zeros)
    return copula.for_each_state(in_state, idle, small=len(risks) <= SOME_LEGS)


def with_fewer_terms(means: Float[Array, "*n factor"]) -> Float[Array, "*n factor"]:
    """The conditional means, with their Hermite series faded out a third sooner."""
    terms, dropped = _hermite(FACTORS, _TERMS), -np.expm1(-6 * (np.arange(_TERMS) / 28) ** 8)
    return means - means @ ((terms * FACTOR_WEIGHTS[:, None] * dropped) @ terms.T)


@jax.custom_jvp
def _powers(slopes: Float[Array, " leg"]) -> Float[Array, "term leg"]:
    """l^n for n from 0, as products of repeated squares, which are quicker than `power`."""
    exponents, powers, square = np.arange(_TERMS)[:, None], jnp.ones((1, 1)), slopes[None, :]
    for bit in range(_TERMS.bit_length()):
        powers, square = powers * jnp.where(exponents >> bit & 1, square, 1.0), square**2
    return powers


@_powers.defjvp
def _powers_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    powers = _powers(*primals)
    lowering = np.diag(np.arange(1.0, _TERMS), -1)
    return powers, jnp.matmul(lowering, powers) * tangents[0][None, :]


def _sum_cumulants(
    derivatives: list[Float[Array, "node leg"]],
    loadings: Float[Array, "leg common"],
    slopes: Float[Array, " leg"],
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """The variance and third cumulant of the sum of the legs, from c_m / s^m for m from 1 to 4.

    With u_i = s_i e_i, a leg is its mean + a_i u_i + b_i (u_i^2 - s_i^2) / 2 + ... The u have the
    covariance S = A A' - l l' + D, where A are the loadings and D is diagonal. With h = S a and
    B = diag(b),

        variance = a'h + tr (B S)^2 / 2,    third cumulant = 3 sum b_i h_i^2 + tr (B S)^3.

    The third and fourth Hermite terms are kept within each leg, and dropped between legs. No matrix
    of names by names is formed.
    """
    s, own = jnp.sqrt(jnp.maximum(1 - slopes**2, 1e-7))[None, :], own_variances(loadings)[None, :]
    a, b = derivatives[0], math.sqrt(2) * derivatives[1]
    c2, c3, c4 = (derivatives[m - 1] * s**m for m in (2, 3, 4))

    # S = U diag(signs) U' + D. The traces leave out each leg's own term, which c2 brings.
    u = jnp.concatenate([loadings, slopes[:, None]], axis=1)
    signs = np.append(np.ones(loadings.shape[1]), -1.0)[None, :]
    h = ((a @ u) * signs) @ u.T + own * a
    bent = jnp.einsum("nil,lj->nij", b[:, None, :] * u.T[None], u * signs)
    shared = b * (s**2 - own)
    squares = jnp.einsum("nij,nji->n", bent, bent) - jnp.sum(shared**2, axis=1)
    cubes = jnp.einsum("nij,nji->n", bent @ bent, bent) - jnp.sum(shared**3, axis=1)

    # Within a leg, E[e r^2] and E[r^3] of r = c2 h_2 + c3 h_3 + c4 h_4.
    tilted = 2 * c3 * (math.sqrt(3) * c2 + 2 * c4)
    skewed = math.sqrt(2) * c2 * (2 * c2**2 + 9 * c3**2 + 12 * c4**2)
    skewed += math.sqrt(6) * c4 * (3 * c2**2 + 9 * c3**2 + 6 * c4**2)
    variance = jnp.sum(a * h + c2**2 + c3**2 + c4**2, axis=1) + squares / 2
    return variance, jnp.sum(3 * h * (b * h + tilted / s) + skewed, axis=1) + cubes


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
    """The constant matrices of `conditional_cumulants`, in its notation.

    They take a leg's values on the grid to its a_n; a_n l^n to c_0 at `FACTORS`; a_(n+m) l^n to
    c_m / s^m at the nodes, for m from 1 to 4; and values at the nodes to a spline's at `FACTORS`.
    The last terms of each series fade out, since a sharp cut would oscillate in the tails.
    """
    from scipy.interpolate import CubicSpline
    from scipy.special import comb

    def filtered(points: np.ndarray, count: int) -> np.ndarray:
        fading = np.exp(-6 * (np.arange(count) / count) ** 8)
        return _hermite(points, count) * fading[None, :]

    scores, n = grid.SCORES[::_STRIDE], np.arange(_TERMS_AT_NODES)[None, :]
    projection = _hermite(scores, _TERMS).T * grid.normal_weights(scores)
    at_nodes = [filtered(_NODES, _TERMS_AT_NODES) * np.sqrt(comb(n + m, m)) for m in range(1, 5)]
    spline = CubicSpline(_NODES, np.eye(len(_NODES)), bc_type="natural")
    return projection, filtered(FACTORS, _TERMS), at_nodes, spline(FACTORS.clip(*_NODES[[0, -1]]))


def _hermite(x: Float[np.ndarray, " point"], count: int) -> Float[np.ndarray, "point order"]:
    """He_m(x) / sqrt(m!) for the first `count` orders m. They are orthonormal under the normal."""
    norms = np.sqrt([float(math.factorial(m)) for m in range(count)])
    return np.polynomial.hermite_e.hermevander(x, count - 1) / norms
