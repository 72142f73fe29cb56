"""Control variates that quiet the derivatives of a payoff's jumps. Each has a mean of zero.

A jump's derivative is a kernel times its size, and before the expiry that size is the path's own
later payments, which scatter far more than their mean. Most of that scatter can be hedged. So from
date to date the payments are regressed on a martingale's move, at each level of the underlying,
and the hedge's gain is taken off. See Potters, Bouchaud and Sestovic (2001), Hedged Monte-Carlo:
low variance derivative pricing with objective probabilities, cited at second hand.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.engines import rules
from elvjax.engines.rules import Layers, SampledObservation, StateLayout
from elvjax.numerics.kinks import scatter, step
from elvjax.products.payoff import Payoff

# A hedge is piecewise linear in the level, with knots at these deviations from its mean.
_KNOTS = np.array([-1.5, -0.5, 0.5, 1.5])
# Each knot's hedge is shrunk toward 0 as if by this many more paths.
_SHRINKAGE = 3.0


def hedge_gains(
    values: Layers, levels: Float[Array, " path"], moves: Float[Array, " path"]
) -> Layers:
    """Return the gains from holding as much of a martingale's `moves` as best explains `values`.

    The holding depends on the `levels` before the move. Each path's is fitted on the other paths
    alone, so the gains have a mean of zero. Only the moves keep their derivatives.
    """
    y, x, m = jax.lax.stop_gradient((values, levels, moves))
    scores = jnp.clip((x - x.mean()) / (scatter(x) + 1e-100), _KNOTS[0], _KNOTS[-1])
    near = jnp.maximum(1 - jnp.abs(scores[None] - _KNOTS[:, None]), 0.0)
    residuals = y - (y @ near.T / (near.sum(axis=1) + 1e-9)[None]) @ near
    products = residuals * m[None]
    squares = near @ m**2 + _SHRINKAGE * jnp.mean(m**2) + 1e-100
    weights = near / (squares[:, None] - near * m[None] ** 2)
    holdings = (products @ near.T) @ weights - products * jnp.sum(near * weights, axis=0)[None]
    return holdings * moves[None]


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
