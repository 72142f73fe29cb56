"""Step and ramp functions that give a Monte Carlo price the right derivatives.

Path by path a jump has no slope and a kink no curvature, so plain autodiff of a Monte Carlo price
loses a digital's delta and a call's gamma. Here the values are exact, and the missing Dirac delta
is replaced by a kernel K(x / h) / h. With n the normal density, K(u) is as a rule

    (3 - 3.5 u^2 + 0.5 u^4) n(u).

Each half of it has no first or second moment, so it is unbiased where two kinks of a payoff meet.
The bandwidth h is 0.2 times a scale, by default the `robust_deviation` of x over the paths, which
lie along the last axis. A jump that meets no kink is isolated. It takes the Gaussian kernel of
fourth order, (3 - u^2) n(u) / 2, over 0.36 times the scale, which has a fifth of the variance in a
delta and a fiftieth in a gamma. The first kernel and the bandwidths are our own choices.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.numerics.normal import normal_pdf

_ENOUGH_PATHS = 256
# A kernel's bandwidth in scales, and its coefficients of 1, u^2 and u^4.
_USUAL, _ISOLATED = (0.2, 3.0, -3.5, 0.5), (0.36, 1.5, -0.5, 0.0)


def robust_deviation(x: Float[Array, "*n path"]) -> Float[Array, "*n 1"]:
    """A robust standard deviation over the paths: 1.25 times the mean absolute deviation.

    It is about the standard deviation if x is normal, and less if x has heavy tails. It has no
    derivative, and reads only the first few hundred paths.
    """
    x = jax.lax.stop_gradient(x[..., :_ENOUGH_PATHS])
    return 1.25 * jnp.mean(jnp.abs(x - x.mean(axis=-1, keepdims=True)), axis=-1, keepdims=True)


def step(
    x: Float[Array, "*n path"],
    scale: Array | None = None,
    tie: Float[ArrayLike, ""] = 1.0,
    is_isolated: Bool[ArrayLike, "..."] = False,
) -> Float[Array, "*n path"]:
    """1 where x > 0, `tie` where x = 0, and 0 where x < 0, with the kernel as its derivative.

    `scale` sets the kernel's bandwidth, and the density of x must be smooth over that distance.
    """
    kernel = tuple(jnp.where(is_isolated, *pair) for pair in zip(_ISOLATED, _USUAL, strict=True))
    return _step(x, robust_deviation(x) if scale is None else scale, tie, kernel)


def ramp(
    x: Float[Array, "*n path"], scale: Array | None = None, tie: Float[ArrayLike, ""] = 0.5
) -> Float[Array, "*n path"]:
    """max(x, 0), whose derivative is `step` with the same `scale` and `tie`."""
    return _ramp(x, robust_deviation(x) if scale is None else scale, tie)


def largest(
    first: Float[Array, "*time path"],
    others: Float[Array, "n *time path"],
    counted: Float[ArrayLike, " n"],
    scales: Float[Array, "n 1"] | None = None,
) -> Float[Array, "*time path"]:
    """The elementwise maximum of `first` and those `others` for which `counted` is 1.

    It is built from `ramp`, so its second derivative is smoothed, with one of `scales` for each of
    the `others`.
    """

    # Without the checkpoint, reverse mode through a scan forgets the rule for a second derivative.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def larger(most: Array, rival: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        value, counts, scale = rival
        return most + counts * ramp(value - most, scale), None

    return jax.lax.scan(larger, first, (others, counted, scales))[0]


@jax.custom_jvp
def _step(x: Array, scale: Array, tie: Any, kernel: tuple[Any, ...]) -> Array:
    return jnp.where(x == 0, tie, jnp.where(x > 0, 1.0, 0.0))


@_step.defjvp
def _step_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x, (scale, tie, kernel) = primals[0], jax.lax.stop_gradient(primals[1:])
    width, constant, square, fourth = kernel

    def density(u: Array) -> Array:
        return (constant + u**2 * (square + fourth * u**2)) * normal_pdf(u)

    inverse = jnp.where(scale > 1e-150, 1 / (width * jnp.maximum(scale, 1e-150)), 0.0)
    u = jnp.clip(x * inverse, -30.0, 30.0)
    # Reverse mode through a scan drops this rule from the values that it carries, so a second
    # derivative would miss their slope. They take it from a term that is 0 instead, which by the
    # midpoint rule has the kernel's first two derivatives.
    fixed = jax.lax.stop_gradient(u)
    value = _step(jax.lax.stop_gradient(x), scale, tie, kernel)
    return value + density((u + fixed) / 2) * (u - fixed), density(u) * inverse * tangents[0]


@jax.custom_jvp
def _ramp(x: Array, scale: Array, tie: Any) -> Array:
    return jnp.maximum(x, 0.0)


@_ramp.defjvp
def _ramp_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return _ramp(*primals), _step(*primals, _USUAL) * tangents[0]
