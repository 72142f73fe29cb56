"""A change of measure that lowers the noise in a barrier's Greeks, and leaves prices alone.

A small bump decides whether a path near a closely watched barrier survives, so the pathwise
derivative is unbiased but noisy. Each step's shock Z therefore gets a drift d that undoes a share
of the bump so far, and the path is weighted by Girsanov's likelihood ratio exp(-d (Z + d/2)). That
moves the derivative into the weight. The share is c / (c + z^2 + n), where z is the distance to the
barrier in deviations of the step, and n the steps from one look at it to the next. So the bump is
gone by the time that the barrier is reached, and is left alone far from it. The drift's value is
always 0: only its derivatives count.

The weights are those of the Bismut-Elworthy-Li formula, localised at the barrier. The share is our
own choice.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Payoff
from elvjax.programs.tracing import derivatives_of, known_value

# Below 1.5, the variance of a gamma would still grow as the steps shrink.
_PULL = 2.0
# A barrier that is watched on no more dates than this is left to the smoothing of jumps.
_FEW_LOOKS = 8


def is_closely_watched(payoff: Payoff) -> bool:
    """Return whether the payoff has a barrier that is watched between its dates, or on many."""
    if payoff.barrier is None or payoff.barrier.watched is None:
        return payoff.barrier is not None
    looks = known_value(payoff.barrier.watched)
    return jnp.size(payoff.dates) > 4 * _FEW_LOOKS if looks is None else looks.sum() > _FEW_LOOKS


def steps_per_look(barrier: BarrierMonitor, times: Float[Array, " time"]) -> Float[Array, " step"]:
    """Return the mean time between looks at a barrier, over each step's length."""
    interval = 0.0 if barrier.interval is None else barrier.interval
    if barrier.watched is not None:
        interval = times[-1] / jnp.maximum(jnp.sum(barrier.watched), 1)
    return jnp.divide(interval, jnp.maximum(jnp.diff(times), 1e-100))


def undoing_shocks(
    heights: Float[Array, "*row path"],
    deviations: Float[Array, "*row path"],
    distances: Float[Array, "side *#row path"],
    per_look: Float[Array, ""],
) -> Float[Array, "*row path"]:
    """Return the change in each shock that undoes its share of any bump to `heights`. It is 0.

    A unit of shock moves a height by `deviations`, and `distances` are to each barrier, in those.
    `per_look` is this step's of `steps_per_look`.
    """
    share = _PULL / (_PULL + jnp.min(distances**2, axis=0) + per_look)
    # A step of no length cannot undo anything.
    gain = jnp.where(jnp.abs(deviations) > 1e-20, share / deviations, 0.0)
    return (jax.lax.stop_gradient(heights) - heights) * jax.lax.stop_gradient(gain)


def drifted(
    normals: Float[Array, "factor path"], drifts: Float[Array, "factor path"]
) -> tuple[Float[Array, "factor path"], Float[Array, " path"]]:
    """Return `normals` plus `drifts`, which are 0, and each path's log likelihood ratio."""
    drifts = derivatives_of(drifts)
    return normals + drifts, derivatives_of(-jnp.sum(drifts * (normals + drifts / 2), axis=0))


def centred(
    weighted: Float[Array, " replicate"], weights: Float[Array, " replicate"]
) -> Float[Array, " replicate"]:
    """Return the replicates' mean `weighted` payments, with their mean `weights` as a control."""
    return weighted - jax.lax.stop_gradient(weighted.mean()) * (weights - 1)
