"""Steps and ramps, rounded off by B-splines."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _distances(x: Float[Array, "*n"], knots: int) -> tuple[Array, ...]:
    """The side of 0, and how far inside each of the spline's knots x lies, from the outermost."""
    side = jnp.where(x >= 0, 1.0, -1.0)
    return side, *(jnp.maximum(knot - side * x, 0.0) for knot in range(knots, 0, -1))


def ramp(x: Float[Array, "*n"], unbiased: bool = False) -> Float[Array, "*n"]:
    """max(x, 0), rounded over two units each side.

    `unbiased` takes the kernel's variance out, and so dips below 0.
    """
    _, outer, inner = _distances(x, 2)
    rounded = jnp.where(x >= 0, x, 0.0) + (outer**5 - 4 * inner**5) / 120
    return rounded - (outer**3 - 4 * inner**3) / 36 if unbiased else rounded


def step(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The slope of `ramp`."""
    side, outer, inner = _distances(x, 2)
    return jnp.where(x >= 0, 1.0, 0.0) - side * (outer**4 - 4 * inner**4) / 24


def unbiased_step(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """A step rounded over three units each side, by a quintic spline less its variance."""
    side, *distances = _distances(x, 3)
    outer, middle, inner = (d**4 * (d**2 / 720 - 1 / 96) for d in distances)
    return jnp.where(x >= 0, 1.0, 0.0) - side * (outer - 6 * middle + 15 * inner)
