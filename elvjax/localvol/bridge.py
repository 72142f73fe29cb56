"""The times of a path, and a Brownian bridge that spends the best Sobol dimensions on its shape."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from elvjax.numerics.padding import padded_size

_FEWEST_STEPS = 64


def step_count(dates: int, resolution: float = 1.0) -> int:
    """A power of two, with a step for every date and some to spare."""
    return padded_size(max(round(_FEWEST_STEPS * resolution), dates + 1), 4)


def step_times(
    dates: Float[Array, " date"], steps: int
) -> tuple[Float[Array, " time"], Int[Array, " date"]]:
    """Times from today to the last date that include every date, and each date's place in them.

    Steps are even in the square root of time, as early local vol depends on level over that root.
    """
    later = dates > 0
    roots = jnp.where(later, jnp.sqrt(jnp.where(later, dates, 1.0)), 0.0)
    new = jnp.diff(dates, prepend=0.0) > 0
    spare = jnp.round(roots / roots[-1] * (steps - new.sum())).astype(int)
    marks = jnp.cumsum(new) + spare
    places = jnp.arange(steps + 1.0)
    return jnp.interp(places, jnp.append(0.0, marks), jnp.append(0.0, roots)) ** 2, marks


def bridged(
    normals: Float[Array, "step path"], times: Float[Array, " time"]
) -> Float[Array, "step path"]:
    """Independent standard normals, one per step, of a path built from its end by halving."""
    times = jax.lax.stop_gradient(times)
    sums, width = normals[:1], len(normals)
    while width > 1:
        lengths = jnp.diff(times[:: width // 2]).reshape(-1, 2)
        first, second = jnp.sqrt(lengths / lengths.sum(axis=1, keepdims=True)).T[:, :, None]
        fresh = normals[len(sums) : 2 * len(sums)]
        halves = [first * sums + second * fresh, second * sums - first * fresh]
        sums, width = jnp.stack(halves, axis=1).reshape(2 * len(sums), -1), width // 2
    return sums
