"""A block of the basket's paths, with a Brownian bridge between each two times."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from elvjax.engines.paths.crossing import BrownianBridges, height
from elvjax.numerics.black import black_price
from elvjax.numerics.kinks import ramp
from elvjax.numerics.normal import normal_cdf, normal_pdf
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.paths import SamplePaths

_TINY = 1e-100


class LocalVolPaths(SamplePaths):
    """A block of paths of the basket's level, simulated as one diffusion.

    `gains` are its distance from its `forwards`, in units that make that a martingale. They leave
    out a quanto's drift, and so do `drifts`.

    `starts`, `ends`, `variances` and `vol_slopes` are each step's `BrownianBridges`. A step that
    `drops` marks ends just before a cash dividend. `shocks` are the normals that drove the steps,
    `drifts` are the means of the state's moves, and `typical` is each step's standard deviation at
    the forward. `absolute` is true for a basket that can cross zero.
    """

    forwards: Float[Array, " time"]
    gains: Float[Array, "time path"]
    starts: Float[Array, "step path"]
    ends: Float[Array, "step path"]
    drops: Bool[Array, " step"] | None
    variances: Float[Array, "step path"]
    vol_slopes: Float[Array, "step path"]
    drifts: Float[Array, "step path"]
    shocks: Float[Array, "step path"]
    typical: Float[Array, " step"]
    key: PRNGKeyArray
    absolute: bool = eqx.field(static=True)

    def no_touch(self, barrier: BarrierMonitor) -> Float[Array, "step path"]:
        """Return the probability that each path touches no barrier during each step.

        It comes from the Brownian bridge between the step's ends. The probabilities for two
        barriers are multiplied, which is inexact only if a path can reach both within one step.
        """
        chance = jnp.ones(())
        for level, up in barrier.sides():
            chance *= self._bridges().survival(self._height(level), up, self.drops)
        return self.after_last_drop(barrier, chance, self.drops)

    def extreme(self, up: Float[ArrayLike, ""]) -> Float[Array, " path"]:
        """Return a draw of each path's highest (`up` is 1) or lowest (-1) level over its life.

        Moves between the simulated times count too, and are drawn from Brownian bridges.
        """
        uniforms = jax.random.uniform(self.key, self.starts.shape, minval=1e-30)
        drawn = self._bridges().extremes(up, uniforms)
        if self.drops is not None:
            drawn = jnp.concatenate([drawn, self._height(self.levels[-1:])])
        return self._level(jnp.max(drawn * up, axis=0) * up)

    def before_drops(self) -> Float[Array, "step path"] | None:
        return None if self.drops is None else self._level(self.ends)

    def hedge_moves(self) -> Float[Array, "date path"]:
        return jnp.diff(self.gains[self.date_steps], axis=0, prepend=0.0)

    def log_variances(self) -> Float[Array, "step path"]:
        """Return the variance of ln(level) over each step of each path.

        For a basket that can cross zero it is the level's variance over the product of the step's
        two end levels, which is meaningless on a step that changes sign.
        """
        if self.absolute:
            return self.variances / (self.starts * self.ends)
        return -2 * self.drifts

    def average_call_control(
        self, weights: Float[Array, " time"], strike: Float[ArrayLike, ""]
    ) -> Float[Array, " path"]:
        """Return each path's zero-mean control variate for an Asian call at `strike`.

        The average is the sum over times of `weights` times the level. The control is the payment
        of a call on a lognormal proxy for it, driven by the same shocks, less its Black value. For
        a basket that can cross zero the proxy is normal, and the value Bachelier's.
        """
        parts = weights * self.forwards
        mean = parts.sum()
        shares = weights if self.absolute else parts / jnp.where(mean == 0, 1.0, mean)
        loadings = self.typical * jnp.cumsum(shares[:0:-1])[::-1]
        move, deviation = loadings @ self.shocks, jnp.sqrt(loadings @ loadings + _TINY)
        if self.absolute:
            d = (mean - strike) / deviation
            expected = deviation * (d * normal_cdf(d) + normal_pdf(d))
            return ramp(mean + move - strike) - expected
        size = jnp.abs(mean) + _TINY
        ratio = jnp.clip(jnp.sign(mean) * strike / size, 1e-6, 1e6)
        call = ramp(jnp.exp(jnp.sign(mean) * move - deviation**2 / 2) - ratio)
        return size * (call - black_price(1.0, ratio, 1.0, deviation))

    def _height(self, level: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return height(level, jnp.sign(self.forwards[0]), self.absolute)

    def _level(self, height: Float[Array, "*n"]) -> Float[Array, "*n"]:
        sign = jnp.sign(self.forwards[0])
        return height if self.absolute else sign * jnp.exp(sign * height)

    def _bridges(self) -> BrownianBridges:
        return BrownianBridges(self.starts, self.ends, self.variances, self.vol_slopes)
