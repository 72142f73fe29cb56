"""The leverage that keeps a basket's vanillas under stochastic volatility.

By Gyöngy's theorem it is enough that the variance, averaged over the factor at each level, is the
local one. That average comes from the forward equation, which here is the transpose of the very
step that prices backward, so the two agree on any grid.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.localvol.mesh import Lattice, Space, lay_clock, lay_lattice, lay_space
from elvjax.localvol.plane import PlaneRates
from elvjax.localvol.stochastic import StochasticLocalVol, split_variance
from elvjax.localvol.surface import LocalVol
from elvjax.numerics.grid import cubic_weights

# Where a node is this unlikely, its mean factor is taken as the overall one.
_NEGLIGIBLE = 1e-9
_ATTEMPTS = 3


def mean_factors(
    model: StochasticLocalVol,
    factors: Float[Array, " factor"],
    start: Int[Array, ""],
    space: Space,
    lattice: Lattice,
) -> Float[Array, "step node"]:
    """E[V | y] in the middle of every step, from V at its place `start` and y at the spot."""

    def mean(probabilities: Array) -> Array:
        density = jnp.abs(probabilities[0].sum(axis=0))
        return 1 + (factors - 1) @ probabilities[0] / (density + _NEGLIGIBLE)

    def advance(before: tuple[Array, Array], step: Lattice) -> tuple[tuple[Array, Array], Array]:
        probabilities, means = before

        def attempt(_: int, guess: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rates = PlaneRates.of(model, factors, space.points, step, guess[2])
            # What a gain during the step is worth is the density on which the step's rates act.
            forward = jax.linear_transpose(rates.step_back, today, today)
            later, during = forward(probabilities)
            return later, guess[2], mean(during)

        later, used, means = jax.lax.fori_loop(0, _ATTEMPTS, attempt, (probabilities, means, means))
        return (later, means), used

    today = jnp.zeros((1, len(factors), len(space.points))).at[0, start, space.spot].set(1.0)
    return jax.lax.scan(advance, (today, jnp.ones_like(space.points)), lattice)[1]


class Leverage(eqx.Module):
    """E[V | y] as a table, for paths."""

    times: Float[Array, " step"]
    states: Float[Array, " node"]
    means: Float[Array, "step node"]

    def split(self, years: Float[ArrayLike, ""], states: Float[Array, "*n"]) -> tuple[Array, Array]:
        """The a and b for which a path's variance is v(t, y) (a + b V).

        Only the part b V is correlated with the factor.
        """
        row = jax.vmap(jnp.interp, (None, None, 1))(years, self.times, self.means)
        position = jnp.interp(states, self.states, jnp.arange(len(row), dtype=float))
        position = jnp.clip(position, 1, len(row) - 3)
        cell = jnp.floor(position).astype(jnp.int32)
        weights = jnp.stack(cubic_weights(position - cell), axis=-1)
        return split_variance(jnp.sum(weights * row[cell[..., None] + np.arange(-1, 3)], axis=-1))


def calibrate_leverage(
    surface: LocalVol, model: StochasticLocalVol, horizon: Float[ArrayLike, ""]
) -> Leverage:
    """The leverage out to `horizon` years."""
    horizon = jnp.maximum(jax.lax.stop_gradient(horizon), 1e-10)
    space = lay_space(surface, horizon, None, 160, 1)
    times = lay_clock(horizon[None], surface.knots, 48, 1, 1).times
    means = mean_factors(
        model, *model.levels(horizon, 32, 1), space, lay_lattice(surface, space, times)
    )
    return Leverage((times[1:] + times[:-1]) / 2, space.states, means)
