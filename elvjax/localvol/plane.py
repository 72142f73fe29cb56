"""One step back in time on the plane of the basket and its variance factor."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvjax.localvol.mesh import Lattice
from elvjax.localvol.schemes import Rates
from elvjax.localvol.stochastic import StochasticLocalVol, split_variance

Sheet = Float[Array, "layer factor node"]


class PlaneRates(NamedTuple):
    """What a step does along the basket's axis, along the factor's, and across both."""

    basket: Rates
    factor: Rates
    cross: Float[Array, "factor node"]
    free: Bool[Array, " node"]

    @staticmethod
    def of(
        model: StochasticLocalVol,
        factors: Float[Array, " factor"],
        points: Float[Array, " node"],
        step: Lattice,
        mean_factors: Float[Array, " node"],
    ) -> "PlaneRates":
        """`step` is one step of a lattice, and `mean_factors` is E[V | y] in its middle."""
        steady, scale = split_variance(mean_factors)
        leverage = step.variances * scale
        variances = step.variances * steady + factors[:, None] * leverage
        basket = Rates.of(points, step.lengths * variances, step.drifts)

        pull = model.mean_reversion * (1 - factors) * step.lengths
        factor = Rates.of(factors, model.noise**2 * factors * step.lengths, pull)
        # At its two ends the factor only drifts back inside.
        gaps = jnp.diff(factors)
        factor = Rates(
            factor.down.at[-1].set(-pull[-1] / gaps[-1]), factor.up.at[0].set(pull[0] / gaps[0])
        )
        strength = model.correlation * model.noise * step.lengths
        cross = (factors * _per_span(factors))[:, None] * jnp.sqrt(leverage) * _per_span(points)
        return PlaneRates(basket, factor, strength * cross, jnp.ones(len(points), bool))

    def held(self, nodes: Bool[Array, " node"]) -> "PlaneRates":
        return PlaneRates(self.basket.held(nodes), self.factor, self.cross, ~nodes)

    def step_back(self, values: Sheet, gains: Sheet | float = 0.0) -> Sheet:
        """The scheme of Hundsdorfer and Verwer, stable with a cross term (in 't Hout and Welfert,
        2009). Where the factor stands still it equals `Rates.step_back`."""
        change = self._apply(values) + gains
        guess = self._solve(change)
        return values + guess + self._solve(change - guess + self._apply(guess) / 2)

    def _apply(self, values: Sheet) -> Sheet:
        along = jnp.roll(values, -1, axis=-1) - jnp.roll(values, 1, axis=-1)
        twist = jnp.roll(along, -1, axis=-2) - jnp.roll(along, 1, axis=-2)
        others = self.factor.apply(values.mT).mT + self.cross * twist
        return self.basket.apply(values) + jnp.where(self.free, others, 0.0)

    def _solve(self, values: Sheet) -> Sheet:
        values = self.basket.solve(values)
        solved = self.factor.solve(values.mT.reshape(-1, values.shape[1]))
        return jnp.where(self.free, solved.reshape(values.mT.shape).mT, values)


def _per_span(axis: Float[Array, " n"]) -> Float[Array, " n"]:
    """1 over the distance between a node's neighbours, and 0 at the ends."""
    return np.pad(np.ones(len(axis) - 2), 1) / (jnp.roll(axis, -1) - jnp.roll(axis, 1))
