"""A barrier that is looked at once in every interval, on paths whose steps are mostly longer.

The first few looks and the last are simulated. Between them the barrier is moved away by the mean
overshoot 0.5826 s, where s is the deviation of the move from one look to the next, and watched
continuously. That is the continuity correction of Broadie, Glasserman and Kou (1997), A Continuity
Correction for Discrete Barrier Options. Their vol is constant, and we put each path's in its place.

Alone, the correction fails within a few s of the barrier and over few looks. A random walk that
starts a from the barrier survives in proportion to its renewal function, which tends to
a + 0.5826 s but is s / sqrt(2) at 0. So that function stands for the distance at the two ends of
the bridged stretch. Our approximation to it has the right value at 0 and the right integral.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.engines.paths.times import nearest

# So many looks are simulated first, or all of them if there are no more than the second number.
FIRST_LOOKS, FEW_LOOKS = 8, 24
# -zeta(1/2) / sqrt(2 pi).
_MEAN_OVERSHOOT = 0.5825971579390107
_DECAY = 1.35


def first_looks(interval: Float[ArrayLike, ""], years: Float[ArrayLike, ""]) -> Float[Array, " n"]:
    """Return the times of the first looks, the last of them repeated as padding.

    Looks are counted back from the expiry at `years`, so they come nearer with it.
    """
    interval = jnp.maximum(interval, 1e-12)
    count = jnp.ceil(jax.lax.stop_gradient(years / interval) - 1e-6)
    simulated = jnp.where(count <= FEW_LOOKS, count, FIRST_LOOKS)
    later = count - jnp.minimum(np.arange(1, FEW_LOOKS + 1), simulated)
    return jnp.subtract(years, later * interval)


class Looks(NamedTuple):
    """How the steps between some times watch a barrier.

    `places` index the times of the simulated looks, and `is_bridged` marks the steps between the
    last two of them. `shares` are the interval over each step's length.
    """

    places: Int[Array, " look"]
    is_bridged: Bool[Array, " step"]
    shares: Float[Array, " step"]

    @staticmethod
    def of(interval: Float[ArrayLike, ""], times: Float[Array, " time"]) -> "Looks":
        places = nearest(times, jnp.append(first_looks(interval, times[-1]), times[-1]))
        is_bridged = jnp.arange(len(times) - 1) >= places[-2]
        return Looks(places, is_bridged, jnp.divide(interval, jnp.maximum(jnp.diff(times), 1e-100)))

    def shifts(
        self,
        first: Float[Array, "step row path"],
        last: Float[Array, "step row path"],
        variances: Float[Array, "step row path"],
    ) -> tuple[Float[Array, "step row path"], Float[Array, "step row path"]]:
        """Return what to add to the barrier's distances from each step's `first` and `last` points.

        `variances` are those of the steps.
        """
        moves = jnp.sqrt(variances * self.shares[:, None, None])
        steps = np.arange(len(self.shares))

        def shift(distances: Array, is_end: Array) -> Array:
            fading = (1 + _DECAY * jnp.maximum(distances / moves, 0.0)) ** -3
            excess = (0.5**0.5 - _MEAN_OVERSHOOT) * is_end[:, None, None]
            return moves * (_MEAN_OVERSHOOT + excess * fading)

        return shift(first, steps == self.places[-2]), shift(last, steps == steps[-1])

    def survival(
        self, bridged: Float[Array, "step path"], looked: Float[Array, "look path"]
    ) -> Float[Array, "step path"]:
        """Return each step's chance of no touch, from the bridges' and the simulated looks'."""
        is_new = jnp.diff(self.places, prepend=0) > 0
        ends_on = (np.arange(1, len(self.shares) + 1)[:, None] == self.places[None]) & is_new[None]
        at_looks = 1 + ends_on.astype(float) @ (looked - 1)
        return jnp.where(self.is_bridged[:, None], bridged, 1.0) * at_looks
