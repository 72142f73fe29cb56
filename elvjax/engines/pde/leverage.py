"""The leverage that keeps a basket's vanillas under stochastic volatility.

The leverage L multiplies the local vol, and V is the stochastic variance factor. By Gyöngy's
theorem the vanillas keep their prices if L(t, y)^2 E[V | y] = 1 at every state y. That conditional
mean comes from the forward (Fokker-Planck) equation, which here is the transpose of the very step
that prices backward, so the two agree on any grid.

Wyns and in 't Hout (2018), An adjoint method for the exact calibration of stochastic local
volatility models, transpose the operator in space. We transpose the whole time step. The theorem is
in Gyöngy (1986), Mimicking the one-dimensional marginal distributions of processes having an Itô
differential.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.engines.pde.lattice import NestedGrids, TimeSteps, nested_grids, pick_nodes
from elvjax.engines.pde.mesh import space_grid, time_grid
from elvjax.engines.pde.plane import AdiOperator
from elvjax.engines.pde.schemes import GridAxis
from elvjax.localvol.stochastic import StochasticLocalVol, split_variance
from elvjax.localvol.table import LocalVol
from elvjax.numerics.grid import cell_of, cubic_weights

# Where a node is this unlikely, its mean factor is taken as the overall one.
_NEGLIGIBLE = 1e-9
_ATTEMPTS = 3


class VarianceGrid(NamedTuple):
    """Holds the stochastic variance factor V's axis on each PDE grid, and its fitted means.

    `axis` holds its nodes on each grid, and `starts` the node of today's V = 1. `means` is E[V |
    y], its mean given the basket's state, at each node during each step.
    """

    axis: GridAxis
    starts: Int[Array, " grid"]
    means: Float[Array, "step node"]


def fit_factor(model: StochasticLocalVol, grids: NestedGrids, cells: int) -> VarianceGrid:
    """Return a grid for the variance factor V, with its mean at each basket node and step.

    That conditional mean sets the leverage that keeps the vanillas' prices. It comes from carrying
    the joint density forward from today, with three fixed-point iterations a step. The coarsest of
    the `grids` gets `cells` cells for V.
    """
    levels, start = model.levels(grids.years[-1], cells, int(grids.strides[0]))
    axis = GridAxis.of(levels, pick_nodes(len(levels), grids.strides))
    starts = start // grids.strides

    def advance(before: tuple[Array, Array], step: TimeSteps) -> tuple[tuple[Array, Array], Array]:
        today = jnp.zeros_like(before[0])
        today = today.at[0, starts[step.grids], grids.spots[step.grids]].set(1.0)
        probabilities = jnp.where(step.first, today, before[0])
        means = jnp.where(step.first, 1.0, before[1])

        @jax.checkpoint  # pyright: ignore
        def attempt(guess: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            rates = AdiOperator.of(model, axis, grids.axis, step, guess[2])
            # What a gain during the step is worth is the density on which the step's rates act.
            later, during = jax.linear_transpose(rates.step_back, today, today)(probabilities)
            return (later, guess[2], _mean_factors(axis.points[step.grids], during[0])), None

        guess = (probabilities, means, means)
        (later, used, means), _ = jax.lax.scan(attempt, guess, length=_ATTEMPTS)
        if step.drops is not None and step.drops.landings is not None:
            drop = functools.partial(step.drops.before, grids.axis.grid(step.grids))
            dropped = jax.linear_transpose(drop, today)(later)[0]
            later = jnp.where(step.drops.is_due, dropped, later)
        return (later, means), used

    nodes = grids.axis.points.shape[1]
    nothing = (jnp.zeros((1, len(levels), nodes)), jnp.ones(nodes))
    means = grids.scan(
        lambda now, steps, _: jax.lax.scan(advance, now, steps), nothing, None, False
    )
    return VarianceGrid(axis, starts, means)


def _mean_factors(
    factors: Float[Array, " factor"], density: Float[Array, "factor node"]
) -> Float[Array, " node"]:
    """Return the conditional mean of the variance factor at each of the basket's nodes.

    `factors` are the factor's grid values, and `density` the joint probabilities. A node with no
    mass gets 1. Where the mass is tiny or of mixed sign the mean is erratic, so its derivative is
    set to 0 to protect the Greeks.
    """
    mass = density.sum(axis=0)
    means = 1 + (factors - 1) @ density / (jnp.abs(mass) + _NEGLIGIBLE)
    sound = mass > 0.9 * jnp.abs(density).sum(axis=0) + 100 * _NEGLIGIBLE
    return jnp.where(sound, means, jax.lax.stop_gradient(means))


class Leverage(eqx.Module):
    """Tabulates the mean of the stochastic variance factor, given the time and the basket.

    Paths scale their variance by about its inverse, which keeps the vanillas' prices. `states` are
    those of `LocalVol`, such as ln(level / forward).
    """

    times: Float[Array, " step"]
    states: Float[Array, " node"]
    means: Float[Array, "step node"]

    def split(self, years: Float[ArrayLike, ""], states: Float[Array, "*n"]) -> tuple[Array, Array]:
        """Return a and b such that a path's variance is the local variance times a + b V.

        V is the variance factor, and only the part b V is correlated with it. Both are interpolated
        at the time `years` and the basket's `states`, and are flat beyond the table.
        """
        row = jax.vmap(jnp.interp, (None, None, 1))(years, self.times, self.means)
        position = jnp.interp(states, self.states, jnp.arange(len(row), dtype=float))
        position = jnp.clip(position, 1, len(row) - 3)
        cell = cell_of(position).astype(jnp.int32)
        weights = jnp.stack(cubic_weights(position - cell), axis=-1)
        return split_variance(
            jnp.sum(
                weights * row[jnp.stack([cell + offset for offset in range(-1, 3)], axis=-1)],
                axis=-1,
            )
        )


def calibrate_leverage(
    local_vol: LocalVol, model: StochasticLocalVol, horizon: Float[ArrayLike, ""]
) -> Leverage:
    """Return the leverage with which stochastic-vol paths keep the local vol's vanilla prices.

    It is a table of the variance factor's mean given the basket's state, out to `horizon` years.
    """
    horizon = jnp.maximum(jax.lax.stop_gradient(horizon), 1e-10)
    space = space_grid(local_vol, horizon, 160, 1)
    times = time_grid(local_vol, horizon[None], 48, 1, 1)
    grids = nested_grids(local_vol, space, times, ((1, 1),))
    middles = (times.years[:-1] + times.years[1:]) / 2
    return Leverage(middles, space.states, fit_factor(model, grids, 32).means)
