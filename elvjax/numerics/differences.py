"""Derivatives of a sampled function whose kinks and jumps are not known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Points = Float[Array, "input path"]

# A fourth-order central difference, in steps of a quarter of the scale.
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0]) / 4
_WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 3


def with_wide_derivatives(
    function: Callable[[Points], Float[Array, "output path"]],
) -> Callable[[Points, Float[Array, "input 1"]], Float[Array, "output path"]]:
    """`function(x)` as a function of (x, scales), with differences in place of its derivatives.

    On one path a wide difference is wrong, but its mean over the paths is the derivative of the
    mean, as long as the density of x is smooth over `scales`. The second derivative exists in
    forward mode only.
    """

    def difference(of: Callable[[Array], Array], x: Array, direction: Array) -> Array:
        values = jax.lax.map(lambda offset: of(x + offset * direction), _OFFSETS)
        return jnp.tensordot(_WEIGHTS, values, 1)

    @jax.custom_jvp
    def jacobian(x: Array, scales: Array) -> Float[Array, "input output path"]:
        directions = jnp.eye(len(x))[:, :, None] * scales
        columns = jax.lax.map(lambda direction: difference(function, x, direction), directions)
        return columns / scales[:, None]

    @jacobian.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, scales), move = primals, tangents[0]
        size = jnp.linalg.norm(move / scales, axis=0) + 1e-100
        bend = difference(lambda x: jacobian(x, scales), x, move / size)
        return jacobian(x, scales), bend * size

    @jax.custom_jvp
    def value(x: Array, scales: Array) -> Array:
        return function(x)

    @value.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        return value(*primals), jnp.sum(jacobian(*primals) * tangents[0][:, None], axis=0)

    return value
