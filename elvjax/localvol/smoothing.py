"""A step and a ramp, rounded off over two units each side by the cubic B-spline."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _distances(x: Float[Array, "*n"]) -> tuple[Array, Array, Array]:
    """The side of 0, and how far inside the spline's outer and inner knots x lies."""
    side = jnp.where(x >= 0, 1.0, -1.0)
    return side, jnp.maximum(2 - side * x, 0.0), jnp.maximum(1 - side * x, 0.0)


def ramp(x: Float[Array, "*n"], unbiased: bool = False) -> Float[Array, "*n"]:
    """max(x, 0), rounded. `unbiased` takes the kernel's variance out, and so dips below 0."""
    _, outer, inner = _distances(x)
    rounded = jnp.where(x >= 0, x, 0.0) + (outer**5 - 4 * inner**5) / 120
    return rounded - (outer**3 - 4 * inner**3) / 36 if unbiased else rounded


def step(x: Float[Array, "*n"], unbiased: bool = False) -> Float[Array, "*n"]:
    """The slope of `ramp`."""
    side, outer, inner = _distances(x)
    rest = (outer**4 - 4 * inner**4) / 24
    if unbiased:
        rest -= (outer**2 - 4 * inner**2) / 12
    return jnp.where(x >= 0, 1.0, 0.0) - side * rest
