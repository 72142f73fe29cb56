"""What a payoff sees of the grid on one of its dates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.localvol import smoothing
from elvjax.numerics.grid import change_per_step
from elvjax.products.payoff import Observation

_TINY = 1e-30


class GridObservation(Observation):
    """The basket's levels on the grid's nodes, with kinks and jumps that can be differentiated.

    On a grid a sharp kink has no second derivative in its position, and a price that swings as it
    passes between nodes. So each is spread over a few cells by a kernel of fourth order. Today
    there is a single node, and nothing is spread.

    The idea is that of Kreiss, Thomée and Widlund (1970), Smoothing of
    initial data and rates of convergence for parabolic difference equations. The kernels, in
    `localvol.smoothing`, are not theirs.
    """

    def step(self, gap: Float[Array, " point"], tie: float = 1.0) -> Float[Array, " point"]:
        """Return 1 where `gap` is positive and 0 where it is negative, with a smoothed jump.

        It is smoothed over three cells on each side, and overshoots 0 and 1 a little. On a single
        node nothing is smoothed, and a gap of 0 gives `tie`. Derivatives in `gap` are finite
        differences along the grid, since exact ones would make the Greeks oscillate.
        """
        if len(self.level) == 1:
            gap = self.tied(gap)
            return jnp.where(gap == 0, tie, jnp.where(gap > 0, 1.0, 0.0))
        gap = jnp.clip(gap, -1e100, 1e100)
        fixed = jax.lax.stop_gradient(gap)
        cell, move = _change_per_cell(fixed), gap - fixed
        width = cell * self._narrowing(3)
        # The offset sends a gap that is 0 throughout to 1.
        value = smoothing.unbiased_step(jnp.clip(fixed + 4 * _TINY, -4 * width, 4 * width) / width)
        per_gap = change_per_step(fixed) / cell / cell
        slope = change_per_step(value) * per_gap
        return value + move * (slope + move * change_per_step(slope) * per_gap / 2)

    def ramp(
        self, gap: Float[Array, "*state point"], noise: Float[ArrayLike, "..."] = 0.0
    ) -> Float[Array, "*state point"]:
        """Return max(gap, 0), with the kink rounded over two cells on each side.

        The rounding dips a little below 0, and is at least as wide as `noise`, the gap's own
        rounding error at each node. On a single node nothing is rounded.
        """
        if len(self.level) == 1:
            return jnp.where(gap > 0, gap, 0.0)
        cell = _change_per_cell(gap)
        cell = jnp.maximum(cell * jnp.broadcast_to(self._narrowing(2), cell.shape), noise)
        rounded = cell * smoothing.ramp(jnp.clip(gap, -3 * cell, 3 * cell) / cell, unbiased=True)
        return jnp.where(gap > 2 * cell, gap, rounded)

    def _narrowing(self, cells: int) -> Float[Array, " point"]:
        """Return the factor, at most 1, that narrows a kernel which spans `cells` on each side.

        A kernel measures its distance from a kink as the gap over the gap's change per cell. On
        cells that are h wide in the log level, that never exceeds 1 / sinh(h) above the kink, so
        wide cells would all be smoothed. The factor keeps a kernel within four times its level.
        """
        gaps = jnp.abs(jnp.diff(jax.lax.stop_gradient(self.level)))
        ratios = (gaps[1:] + _TINY) / (gaps[:-1] + _TINY)
        ratios = jnp.pad(ratios, 1, mode="edge")
        return 1 / jnp.maximum(jnp.abs(ratios - 1 / ratios) / 2 * cells / 0.75, 1.0)


def _change_per_cell(gap: Float[Array, "*state point"]) -> Float[Array, "*state point"]:
    """Return the absolute change of `gap` per grid cell at each node, and at least 1e-30."""
    # An infinite gap, as from a cap that is absent, does not change.
    return jnp.sqrt(change_per_step(jnp.clip(gap, -1e100, 1e100)) ** 2 + _TINY**2)
