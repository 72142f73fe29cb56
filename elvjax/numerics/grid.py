"""The grid of normal scores on which distributions are held, and cubic B-splines over it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

REACH = 8.0
STEP = 0.125
SCORES = np.arange(-REACH, REACH + STEP / 2, STEP)
CELLS = len(SCORES) - 1
# A cubic B-spline has one coefficient at each score and one more beyond each end.
COEFFICIENT_SCORES = np.arange(-REACH - STEP, REACH + 1.5 * STEP, STEP)


def normal_weights(scores: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Trapezoid weights of the standard normal on even scores, summing to 1."""
    density = np.exp(-0.5 * scores**2)
    return density / density.sum()


def cubic_weights(t: Float[Array, "*n"] | np.ndarray) -> tuple[Array | np.ndarray, ...]:
    """Weights of a cell's four coefficients at the fraction t of the way across it."""
    u = 1 - t
    return u**3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - u**2 * (1 - u / 2), t**3 / 6


def locate(z: Float[Array, "*n"]) -> tuple[Int[Array, "*n"], Float[Array, "*n"]]:
    """The cell that holds each score and the fraction across it. Outer scores get the ends."""
    position = (jnp.clip(z, -REACH, REACH) + REACH) / STEP
    cell = jnp.minimum(jnp.floor(position), CELLS - 1)
    return cell.astype(jnp.int32), position - cell


def spline_at(
    coefficients: Float[Array, "coefficient *rest"], z: Float[Array, "*n"]
) -> Float[Array, "..."]:
    """Splines at shared scores, flat beyond the grid. The result has shape (*n, *rest)."""
    cell, t = locate(z)
    t = t.reshape(t.shape + (1,) * (coefficients.ndim - 1))
    terms = [
        weight * coefficients.at[cell + offset].get(mode="promise_in_bounds")
        for offset, weight in enumerate(cubic_weights(t))
    ]
    return jnp.asarray(terms[0] + terms[1] + terms[2] + terms[3])


def spline_through(values: Float[Array, "coefficient *rest"]) -> Float[Array, "coefficient *rest"]:
    """Coefficients of the spline that meets values at `COEFFICIENT_SCORES`, to fourth order."""
    bend = values[2:] - 2 * values[1:-1] + values[:-2]
    return values - jnp.concatenate([bend[:1], bend, bend[-1:]]) / 6
