"""The early-exercise premium of many American options at once.

A stock is its forward times a lognormal martingale, as it is in the engines. The forward drops by
the cash on an ex-date, so any other price drops in proportion, and the vol is the Black vol of a
European option on the forward. The martingale moves on a trinomial lattice in standard deviations,
which is the same for every option. The premium is the American less the European value on that
lattice, so most of the lattice's error cancels.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvjax.market.curve import RateCurve

_REACH = 4.6
# The chance of a move up, or down, in a step of the usual length. A step may be 2.5 times that.
_MOVE = 0.195


class AmericanOptions(NamedTuple):
    """The terms of a batch of options.

    `cash` is each dividend's value today. Those past the expiry are ignored.
    """

    spot: Float[Array | np.ndarray, " option"]
    forward: Float[Array | np.ndarray, " option"]
    strike: Float[Array | np.ndarray, " option"]
    years: Float[Array | np.ndarray, " option"]
    vol: Float[Array | np.ndarray, " option"]
    call: Bool[Array | np.ndarray, " option"]
    ex_years: Float[Array | np.ndarray, "option dividend"]
    cash: Float[Array | np.ndarray, "option dividend"]


def exercise_premium(
    options: AmericanOptions, curve: RateCurve, steps: int
) -> Float[Array, " option"]:
    """American less European value today. The error falls as 1 / steps.

    Backward induction on discounted values, v_i <- v_i + p (v_{i+1} - 2 v_i + v_{i-1}), after which
    the American value is raised to that of exercising. Whatever the cash dividends leave between
    the spot and the forward is a continuous yield, which takes in the cost of borrowing.
    """
    times, pending = _dates(options, steps)
    discounts = curve.discount(times * options.years[None])
    deviation = options.vol * jnp.sqrt(options.years)
    side = jnp.where(options.call, 1.0, -1.0)
    start = options.spot - pending[0]
    drift = jnp.log(options.forward * discounts[-1] / start) - deviation**2 / 2
    # On each date the discounted payoff is linear in e^(deviation node).
    slopes = side[None] * (start[None] + pending) * jnp.exp(drift[None] * times)
    offsets = -(side * options.strike)[None] * discounts

    spacing = 1 / math.sqrt(2 * _MOVE * steps)
    middle = round(_REACH / spacing)
    nodes = np.arange(-middle, middle + 1)[:, None]
    growth = jnp.exp(spacing * nodes * deviation[None])
    moves = _MOVE * steps * jnp.diff(times, axis=0)
    # One row for each date, to broadcast over the nodes.
    moves, slopes, offsets = moves[:, None], slopes[:, None], offsets[:, None]

    def roll_back(values: Array, move: Array) -> Array:
        edged = jnp.pad(values, ((1, 1), (0, 0)))
        bend = edged[2:] + edged[:-2] - 2 * values
        return values + jnp.where(abs(nodes) < middle, move * bend, 0.0)

    def step(
        values: tuple[Array, Array], date: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (american, european), (move, slope, offset) = values, date
        american = jnp.maximum(roll_back(american, move), slope * growth + offset)
        return (american, roll_back(european, move)), None

    payoff = jnp.maximum(slopes[-1] * growth + offsets[-1], 0.0)
    dates = (moves, slopes[:-1], offsets[:-1])
    (american, european), _ = jax.lax.scan(step, (payoff, payoff), dates, reverse=True)
    return american[middle] - european[middle]


def _dates(
    options: AmericanOptions, steps: int
) -> tuple[Float[Array, "date option"], Float[Array, "date option"]]:
    """The lattice's dates, as shares of each option's life, and the dividends still due on each.

    The dates are evenly spaced, except that the nearest one is moved onto each ex-date. There a
    call is exercised just before the stock drops, and a put just after.
    """
    shares = options.ex_years / options.years[:, None]
    due = (shares <= 1 + 1e-9) & (options.cash > 0)
    nearest = jnp.where(due, jnp.clip(jnp.rint(shares * steps), 1, steps - 1), -1)
    dates = jnp.arange(steps + 1)[:, None, None]
    ex_dates = jnp.max(jnp.where(nearest[None] == dates, shares[None], 0.0), axis=-1, initial=0.0)
    to_come = (nearest + options.call[:, None])[None] > dates
    pending = jnp.where(to_come, (options.cash * due)[None], 0.0)
    return jnp.where(ex_dates > 0, ex_dates, dates[..., 0] / steps), pending.sum(axis=-1)
