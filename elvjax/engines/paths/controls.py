"""Control variates that quiet the derivatives of a payoff's jumps. Each has a mean of zero.

A jump's derivative is a kernel times its size, and before the expiry that size is the path's own
later payments, which scatter far more than their mean. Most of that scatter can be hedged. So from
date to date the payments are regressed on a martingale's move, at each level of the underlying,
and the hedge's gain is taken off. The regression has paths of its own, and so adds no bias. See
Potters, Bouchaud and Sestovic (2001), Hedged Monte-Carlo: low variance derivative pricing with
objective probabilities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.engines import rules
from elvjax.engines.rules import Layers, SampledObservation, StateLayout
from elvjax.numerics.kinks import robust_deviation, step
from elvjax.products.payoff import Payoff

# A hedge is piecewise linear in the level, with knots at these deviations from its mean.
_KNOTS = np.linspace(-2.4, 1.8, 8)
# Each knot's holding is shrunk toward 0 as if by this many more paths.
_SHRINKAGE = 3.0


class Hedge(NamedTuple):
    """How much of a martingale to hold up to a date, in each state of a payoff.

    `holdings` are at knots in the level on the date before, which has this `centre` and `scale`.
    """

    centre: Float[Array, "*date"]
    scale: Float[Array, "*date 1"]
    holdings: Float[Array, "*date layer knot"]

    @staticmethod
    def fit(values: Layers, levels: Float[Array, " path"], moves: Float[Array, " path"]) -> "Hedge":
        """Return the local regression of `values` on the martingale's `moves`, by `levels`."""
        hedge = Hedge(levels.mean(), robust_deviation(levels) + 1e-100, jnp.zeros((len(values), 0)))
        near = hedge._nearness(levels)
        residuals = values - (values @ near.T / (near.sum(axis=1) + 1e-9)[None]) @ near
        squares = near @ moves**2 + _SHRINKAGE * jnp.mean(moves**2) + 1e-100
        return hedge._replace(holdings=(residuals * moves[None]) @ near.T / squares[None])

    def gains(self, levels: Float[Array, " path"], moves: Float[Array, " path"]) -> Layers:
        """Return each path's gain from its `moves`. Its `levels` count with no derivative."""
        return (self.holdings @ self._nearness(jax.lax.stop_gradient(levels))) * moves[None]

    def _nearness(self, levels: Float[Array, " path"]) -> Float[Array, "knot path"]:
        scores = jnp.clip((levels - self.centre) / self.scale, _KNOTS[0], _KNOTS[-1])
        return jnp.maximum(1 - jnp.abs(scores[None] - _KNOTS[:, None]) / np.diff(_KNOTS)[0], 0.0)


def last_look(payoff: Payoff, expiry: SampledObservation, wide: Float[Array, " 1"]) -> Layers:
    """Return 0, with derivatives that give a barrier's jump at the expiry a quieter kernel.

    There a jump may meet a kink, so `expiry` smooths it by the noisier of the two in `kinks`. A
    jump of constant size meets none. So for the size that it has at the barrier, that kernel is
    swapped for the other, on the scale `wide`. Only the rest keeps the first.
    """
    barrier, layout, total = payoff.barrier, StateLayout.of(payoff), jnp.zeros(())
    assert barrier is not None and barrier.watched is not None
    for level, up in barrier.sides():
        hair = up * 1e-9 * (jnp.abs(level) + wide[0])
        own = SampledObservation(expiry.index, jnp.full(2, level + hair), jnp.zeros(1))
        watched = SampledObservation(expiry.index, level + hair * np.array([1, -1]), jnp.zeros(1))
        touched, missed = rules.values_before(
            layout,
            lambda state, own=own, watched=watched: rules.apply_date(payoff, own, watched, state),
            rules.payments(layout, payoff.at_expiry, own),
        ).T
        gap = up * (expiry.level - level)
        swap = step(gap, wide, is_isolated=True) - step(gap, expiry.scale)
        total += jax.lax.stop_gradient(touched - missed)[:, None] * swap[None]
    return total
