"""A lookback on the grid, as an integral of one-touch options."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.localvol.table import LocalVol
from elvjax.products.lookback import LookbackPayoff
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Cash, Observation, Payoff, State

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class NoTouch(Payoff):
    """Pays 1 at expiry unless its barrier has ended it."""

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"]


class FinalLevel(Payoff):
    """Pays the basket's level at expiry."""

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.level


def lookback_value(
    local_vol: LocalVol, payoff: LookbackPayoff, solve: Callable[[Payoff], Array]
) -> Float[Array, ""]:
    """Return a lookback's present value, where `solve` gives that of a simpler payoff.

    The mean record is the record so far, plus the integral over further levels of the probability
    of touching each. That integral is taken by Gauss-Legendre quadrature.
    """
    seen_today = payoff.watched is None or jnp.equal(payoff.dates, 0) @ payoff.watched > 0
    passed = seen_today & payoff.is_beyond_record(local_vol.spot)
    start, discount = (
        jnp.where(passed, local_vol.spot, payoff.so_far),
        local_vol.discount(payoff.years),
    )

    def touch(barrier: Array) -> Array:
        sides = barrier[None], jnp.atleast_1d(payoff.up)
        monitor = BarrierMonitor(*sides, moves=(("alive", None),), watched=payoff.watched)
        return discount - solve(NoTouch(payoff.dates, barrier=monitor))

    levels, weights = _barrier_levels(local_vol, payoff, start)
    forward = local_vol.forward(payoff.years)
    if local_vol.is_quanto:
        # In the currency paid the mean level depends on the local vol.
        forward = solve(FinalLevel(jnp.asarray(payoff.dates)[-1:])) / discount
    against = jnp.where(payoff.floating, forward, payoff.strike)
    return discount * payoff.up * (start - against) + weights @ jax.vmap(touch)(levels)


def _barrier_levels(
    local_vol: LocalVol, payoff: LookbackPayoff, start: Array
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Return nodes and weights for an integral over levels, from `start` to the table's reach."""
    frozen, years = jax.lax.stop_gradient((local_vol, payoff.years))
    outward = payoff.up * jnp.sign(frozen.unit(years))
    first = frozen.states(years, start)
    span = jnp.max(outward * (frozen.reach(years) - jax.lax.stop_gradient(first)))
    span = outward * jnp.maximum(span, 3 * frozen.deviation(years))

    def level(share: Array) -> Array:
        return frozen.levels(years, first + span * share * (0.3 + 0.7 * share))

    levels, slopes = jax.jvp(level, (jnp.asarray(_POINTS + 1) / 2,), (jnp.asarray(_WEIGHTS) / 2,))
    return levels, payoff.up * slopes
