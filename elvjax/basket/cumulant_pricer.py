"""The quick pricer: option values from the basket's cumulants given its own factor."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.basket.cumulants import FACTOR_WEIGHTS, Cumulants
from elvjax.kernels.copula import Copula
from elvjax.numerics.grid import change_per_step
from elvjax.numerics.normal import normal_cdf, normal_pdf


def cumulant_values(
    nodes: Cumulants, copula: Copula, gaps: Float[Array, " strike"], steps: Any = 1.0
) -> Float[Array, " strike"]:
    """Undiscounted values of puts below the forward and calls above it, `gaps` away.

    At each node of the factor the basket is a shifted lognormal with its first three cumulants. It
    is widened to `steps` times the move of its mean from node to node, so their sum sees no kink.

    Source: Jarrow and Rudd (1982), Approximate Option Valuation for Arbitrary
    Stochastic Processes.
    """
    sides = jnp.where(gaps >= 0, 1.0, -1.0)
    # Moving the strikes by the grid's error in the forward makes put-call parity exact.
    gaps += copula.probabilities @ nodes.mean @ FACTOR_WEIGHTS

    def in_state(_: Copula, nodes: Cumulants) -> Array:
        rows = jax.tree.map(lambda part: part[None, :], nodes)
        return _given_factor(rows, gaps[:, None], sides[:, None], steps) @ FACTOR_WEIGHTS

    by_state = copula.for_each_state(in_state, jnp.zeros_like(gaps), nodes, small=True)
    return copula.probabilities @ by_state


def _widened(variance: Array, least: Array) -> tuple[Array, Array]:
    """A variance raised smoothly to at least `least`, and a = (old - new) / (2 new).

    A distribution narrower than a grid's step cannot be summed on it. So it is widened to a step,
    and the widening is undone by the series 1 + a D^2 + a^2 D^4 / 2 + a^3 D^6 / 6 in the derivative
    D. That keeps seven moments, and it is why a correlation of 1 needs no case of its own.
    """
    size = jax.lax.stop_gradient(jnp.abs(variance) + least)
    wide = size * jnp.sqrt(jnp.sqrt((variance / size) ** 4 + (least / size) ** 4))
    return wide, (variance / wide - 1) / 2


def _given_factor(
    nodes: Cumulants, gaps: Float[Array, "strike 1"], side: Float[Array, "strike 1"], steps: Any
) -> Float[Array, "strike factor"]:
    """Each option's value at each node of the factor. `side` is 1 for a call, and else -1."""
    rounding = 1e-9 * nodes.mean**2 + 1e-24
    variance, a = _widened(nodes.variance, (steps * change_per_step(nodes.mean)) ** 2 + rounding)
    deviation = jnp.sqrt(variance)
    # eta = sqrt(exp(s^2) - 1) solves skewness = eta (eta^2 + 3), and carries its sign.
    eta = 2 * jnp.sinh(jnp.arcsinh(nodes.third / (2 * variance * deviation)) / 3)
    eta += jax.lax.stop_gradient(jnp.where(jnp.abs(eta) < 1e-4, 1e-4 - eta, 0.0))
    s = jnp.sign(eta) * jnp.sqrt(jnp.log1p(eta**2))
    # Series in the density's derivatives diverge for heavy tails, so there they fade out.
    fade = jnp.exp(-((s / 0.5) ** 4))

    x = (gaps - nodes.mean) / deviation
    level = jnp.maximum(1 + eta * x, 1e-12)
    d = jnp.log(level) / s + s / 2
    exercised = normal_cdf(-side * d)
    value = side * ((normal_cdf(side * (s - d)) - exercised) / eta - x * exercised)

    # The lognormal's density, and its second and fourth derivatives in x.
    slope = eta / (s * level)
    u, v = (d + 1.5 * s) ** 2, (d + 2.5 * s) ** 2
    second = fade * slope**2 * (u - 1 - s**2 / 4)
    fourth = fade * slope**4 * (v * (v - 6) + 3 - 2.5 * s**2 * (v - 1) + 9 / 16 * s**4)
    value += normal_pdf(d) * slope * (a + a**2 / 2 * second + a**3 / 6 * fourth)
    return deviation * value
