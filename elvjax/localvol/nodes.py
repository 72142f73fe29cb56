"""What a product sees of the grid on one of its dates."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.localvol import smoothing


class Nodes(eqx.Module):
    """The basket's levels on the grid, with kinks and jumps that can be differentiated.

    On a grid a sharp kink has no second derivative in its position, and a price that swings as it
    passes between nodes. So each is spread over four cells by a kernel of fourth order (Kreiss,
    Thomée and Widlund, 1970). Today there is a single node, and nothing is spread.
    """

    levels: Float[Array, " node"]
    years: Float[Array, ""]
    final: Bool[Array, ""]

    def step(self, gap: Float[Array, "*layer node"]) -> Float[Array, "*layer node"]:
        """1 where the gap is at least 0, and 0 elsewhere."""
        if len(self.levels) == 1:
            return jnp.where(gap >= 0, 1.0, 0.0)
        cell = _change_per_cell(gap)
        # The offset sends a gap that is 0 throughout to 1.
        return smoothing.step(jnp.clip(gap + 3 * _TINY, -3 * cell, 3 * cell) / cell, unbiased=True)

    def positive(self, gap: Float[Array, "*layer node"]) -> Float[Array, "*layer node"]:
        """max(gap, 0)."""
        if len(self.levels) == 1:
            return jnp.where(gap > 0, gap, 0.0)
        cell = _change_per_cell(gap)
        rounded = cell * smoothing.ramp(jnp.clip(gap, -3 * cell, 3 * cell) / cell, unbiased=True)
        return jnp.where(gap > 2 * cell, gap, rounded)

    def maximum(self, a: Float[ArrayLike, "..."], b: Float[ArrayLike, "..."]) -> Array:
        return a + self.positive(jnp.subtract(b, a))

    def minimum(self, a: Float[ArrayLike, "..."], b: Float[ArrayLike, "..."]) -> Array:
        return a - self.positive(jnp.subtract(a, b))


Values = Float[Array, "layer node"]
Event = Callable[[Int[Array, ""], Nodes, Values], Values]
Exercise = Callable[[Float[Array, " node"]], Float[Array, " node"]]

_TINY = 1e-30


def _change_per_cell(gap: Float[Array, "*layer node"]) -> Float[Array, "*layer node"]:
    # An infinite gap, as from a cap that is absent, does not change.
    gap = jnp.clip(gap, -1e100, 1e100)
    central = (gap[..., 2:] - gap[..., :-2]) / 2
    central = jnp.concatenate([central[..., :1], central, central[..., -1:]], axis=-1)
    return jnp.sqrt(central**2 + _TINY**2)
