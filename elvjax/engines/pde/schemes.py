"""Finite differences on an uneven grid, and one implicit step back in time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# The weight at which two implicit solves are of second order and damp the fastest waves to 0.
IMPLICIT = 1 - math.sqrt(0.5)


class GridAxis(NamedTuple):
    """The nodes of an uneven grid, with the gaps `below` and `above` each.

    `per_span` is 1 / (below + above). It is 0 at the two ends and in any padding, so that values
    there stay as they are.
    """

    points: Float[Array, "*step node"]
    below: Float[Array, "*step node"]
    above: Float[Array, "*step node"]
    per_span: Float[Array, "*step node"]

    @staticmethod
    def of(points: Float[Array, " node"], picks: Int[np.ndarray, "grid node"]) -> "GridAxis":
        """Return several grids made of some of the `points`, with each node's gaps to the next two.

        Each row of `picks` lists one grid's nodes, as rising indices into `points`. A row may end
        in repeats of its last index, as `pick_nodes` pads it, and those count as padding.
        """
        before = np.concatenate([picks[:, :1], picks[:, :-1]], axis=1)
        after = np.concatenate([picks[:, 1:], picks[:, -1:]], axis=1)
        below = points[picks] - points[before] + (before == picks)
        above = points[after] - points[picks] + (after == picks)
        inner = (before < picks) & (picks < after)
        return GridAxis(points[picks], below, above, inner / (below + above))

    def grid(self, index: Int[ArrayLike, "*step"]) -> "GridAxis":
        """Return the grid at `index` of several stacked ones, or one for each of many indices."""
        return GridAxis(*(part[index] for part in self))


class TransitionRates(NamedTuple):
    """The tridiagonal matrix A of the diffusion's generator, times the length of a time step.

    (A v)_i = down_i (v_{i-1} - v_i) + up_i (v_{i+1} - v_i).
    """

    down: Float[Array, "*row node"]
    up: Float[Array, "*row node"]

    @staticmethod
    def of(axis: GridAxis, variance: Array, drift: Array) -> "TransitionRates":
        """Return the central-difference rates for (variance / 2) v'' + drift v' on `axis`.

        `variance` and `drift` are totals over the time step. Where the drift would make a rate
        negative, just enough variance is added to keep it at 0 (upwinding). The end nodes get rates
        of 0.
        """
        axis = GridAxis(*(jnp.broadcast_to(part, variance.shape) for part in axis))
        drift = jnp.broadcast_to(drift, variance.shape)
        below, above = axis.below, axis.above
        # Unlike `maximum`, this lets a step of no length keep its whole derivative for theta.
        spread = jnp.where(variance >= drift * above, variance, drift * above)
        spread = jnp.where(spread >= -drift * below, spread, -drift * below)
        return TransitionRates(
            axis.per_span / below * (spread - drift * above),
            axis.per_span / above * (spread + drift * below),
        )

    def held(self, nodes: Bool[Array, " node"]) -> "TransitionRates":
        """Return a copy with rates of 0 where `nodes` is true, so values there do not diffuse."""
        return TransitionRates(jnp.where(nodes, 0.0, self.down), jnp.where(nodes, 0.0, self.up))

    def apply(self, values: Float[Array, "*layer node"]) -> Float[Array, "*layer node"]:
        """Return the product A v of this tridiagonal matrix with each row v of `values`."""
        below, above = jnp.roll(values, 1, axis=-1), jnp.roll(values, -1, axis=-1)
        down, up = (jnp.broadcast_to(rates, values.shape) for rates in self)
        return down * (below - values) + up * (above - values)

    def solve(self, values: Float[Array, "layer *row node"]) -> Float[Array, "layer *row node"]:
        """Return x such that (I - w A) x = `values`, for each layer.

        A is this tridiagonal matrix, and w = 1 - sqrt(1/2) is the weight of an implicit stage.
        """
        down, up = IMPLICIT * self.down.ravel(), IMPLICIT * self.up.ravel()
        columns = values.reshape(len(values), -1).T
        solved = jax.lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, columns)
        return solved.T.reshape(values.shape)

    def step_back(
        self, values: Float[Array, "layer node"], gains: Float[Array, "layer node"] | float = 0.0
    ) -> Float[Array, "layer node"]:
        """Return `values` one time step earlier, undiscounted.

        The step is a two-stage singly diagonally implicit Runge-Kutta (SDIRK) scheme. With v the
        `values` and w = 1 - sqrt(1/2), the result x solves

            (I - w A) u = v,    (I - w A) x = v + (1 - w) A u.

        It is of second order and L-stable, so it damps the oscillation from a kink or a jump.
        `gains` is a source term, summed over the step, by which values at a barrier follow their
        boundary condition.

        Source: Alexander (1977), Diagonally implicit Runge-Kutta methods for
        stiff O.D.E.'s.
        """
        stage = self.solve(values + IMPLICIT * gains)
        return self.solve(values + (1 / IMPLICIT - 1) * (stage - values) + IMPLICIT * gains)
