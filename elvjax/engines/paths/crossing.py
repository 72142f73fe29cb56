"""Barrier crossings and extremes between two simulated times, by the Brownian bridge's laws.

A path is known only at the ends of its steps. Within a step its *height*, which is the logarithm of
its level or the level itself where that can be negative, is taken to be a Brownian bridge.

A bridge of variance v, whose ends lie a and b short of a barrier, touches it with the probability
exp(-2 a b / v). QuantLib's `MCBarrierEngine` credits this correction to Beaglehole, Dybvig and Zhou
(1997), Going to Extremes: Correcting Simulation Bias in Exotic Option Valuation. Adjusting v for
the slope of the local vol is our own heuristic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.numerics.kinks import ramp

Steps = Float[Array, "step *row path"]


class BrownianBridges(NamedTuple):
    """Models each path within each time step as a Brownian bridge from `starts` to `ends`.

    These are heights: log levels, or plain levels for a basket that can cross zero. `variances` are
    the local variances at the starts times the steps' lengths. `vol_slopes` are d ln(vol) / d
    height, by which a bridge's variance follows the smile.
    """

    starts: Steps
    ends: Steps
    variances: Steps
    vol_slopes: Float[Array, "step *row #path"]

    def survival(
        self,
        barrier: Float[Array, ""],
        up: Float[ArrayLike, ""],
        drops: Bool[Array, " step"] | None,
        shifts: tuple[Any, Any] = (0.0, 0.0),
    ) -> Steps:
        """Return the probability 1 - exp(-2 a b / variance) that each bridge misses a barrier.

        `barrier` is a height, which lies above if `up` is 1 and below if it is -1. a and b are its
        distances from the two ends plus `shifts`, and are 0 for an end beyond it. Their kinks are
        smoothed in the derivatives only at the expiry and on each side of the cash dividends that
        end the steps `drops`. Elsewhere two bridges share a kink, and their product is smooth.
        """
        first = (barrier - self.starts) * up + shifts[0]
        last = (barrier - self.ends) * up + shifts[1]
        scales = jnp.sqrt(self.variances.mean(axis=-1, keepdims=True))
        if drops is None:
            at_expiry = ramp(last[-1:], scales[-1:], tie=0.0)
            first, last = _positive(first), jnp.concatenate([_positive(last[:-1]), at_expiry])
        else:
            drops = jnp.expand_dims(drops, range(1, scales.ndim))
            first = ramp(first, scales * jnp.roll(drops, 1, axis=0).at[0].set(False), tie=0.0)
            last = ramp(last, scales * drops.at[-1].set(True), tie=0.0)
        exponent = 2 * first * last / self._variances_toward(barrier)
        return 1 - jnp.exp(-jnp.minimum(exponent, 50.0))

    def extremes(self, up: Float[ArrayLike, ""], uniforms: Steps) -> Steps:
        """Return a draw of each bridge's maximum (`up` is 1) or minimum (-1), from `uniforms`.

        For ends a and b, variance v and a uniform U it is (a + b + up sqrt((b - a)^2 - 2 v ln
        U)) / 2. A first pass finds where the extreme lies, and v is then adjusted for the local vol
        on the way there.
        """
        squares, exponentials = (self.ends - self.starts) ** 2, -2 * jnp.log(uniforms)

        def peaks(variances: Array) -> Array:
            return (self.starts + self.ends + up * jnp.sqrt(squares + exponentials * variances)) / 2

        return peaks(self._variances_toward(peaks(self.variances)))

    def _variances_toward(self, target: Float[Array, "..."]) -> Steps:
        """Return each bridge's variance, adjusted for the local vol on its way to `target`.

        `target` is in the units of `starts`. The vol is extrapolated by `vol_slopes` to halfway
        between it and the mean of the two ends. The variance changes by a factor of e at most.
        """
        change = self.vol_slopes * (target + self.ends / 2 - 1.5 * self.starts)
        return self.variances * jnp.exp(change * jax.lax.rsqrt(1 + change**2))


def height(level: Float[Array, "*n"], sign: Float[Array, ""], absolute: bool) -> Float[Array, "*n"]:
    """Return `level` in the coordinate of the bridges, which rises with the level.

    That is ln(level), or -ln(-level) for a basket whose `sign` is -1, or the level itself for one
    that can cross zero and so is `absolute`.
    """
    return level if absolute else sign * jnp.log(jnp.maximum(sign * level, 1e-100))


def _positive(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return max(x, 0), with a slope of 0 at 0 and no smoothing of its derivatives."""
    return jnp.where(x > 0, x, 0.0)
