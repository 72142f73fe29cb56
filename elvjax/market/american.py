"""The early-exercise premium of many American options at once.

A stock is a lognormal part plus the cash dividends still due before expiry (the escrowed model),
so that its vol is the Black vol of a European option on the forward. The lognormal part moves on
a trinomial lattice in standard deviations, the same for every option. The premium is the
American less the European value on that lattice, in which most of the lattice's error cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

STEPS = 64
_SPACING = 0.2
_NODES = _SPACING * np.arange(-23, 24)


class Schedule(NamedTuple):
    """An option's dates, as shares of its life, with what exercise on each is worth today.

    `discounts` is the value of a unit of strike, and `pending` that of the dividends to come.
    """

    times: Float[Array | np.ndarray, "option date"]
    discounts: Float[Array | np.ndarray, "option date"]
    pending: Float[Array | np.ndarray, "option date"]


def dates_through(ex_dates: Float[np.ndarray, " dividend"]) -> Float[np.ndarray, " date"]:
    """Even shares of an option's life, with the nearest moved onto each ex-date.

    No step grows past 2.5 times its length, where the lattice's probabilities are still positive.
    """
    times = np.linspace(0.0, 1.0, STEPS + 1)
    times[np.clip(np.rint(ex_dates * STEPS).astype(int), 1, STEPS - 1)] = ex_dates
    return times


def exercise_premium(
    spot: Float[Array, " option"],
    forward: Float[Array, " option"],
    strike: Float[Array, " option"],
    deviation: Float[Array, " option"],
    call: Bool[Array, " option"],
    schedule: Schedule,
) -> Float[Array, " option"]:
    """American less European value today. `deviation` is vol sqrt(years).

    Whatever the cash dividends leave between `spot` and `forward` is a continuous yield.
    """
    times, discounts, pending = (jnp.asarray(part).T for part in schedule)
    side = jnp.where(call, 1.0, -1.0)
    start = spot - pending[0]
    drift = jnp.log(forward * discounts[-1] / start) - deviation**2 / 2
    # On each date the discounted payoff is linear in e^(deviation node).
    slopes = side * start * jnp.exp(drift * times)
    offsets = side * (pending - strike * discounts)
    growth = jnp.exp(_NODES[:, None] * deviation)
    moves = jnp.diff(times, axis=0) / (2 * _SPACING**2)

    def spread(values: Array, move: Array) -> Array:
        edged = jnp.pad(values, ((1, 1), (0, 0)))
        inner = (jnp.abs(_NODES) < _NODES[-1])[:, None]
        return values + jnp.where(inner, move * (edged[2:] + edged[:-2] - 2 * values), 0.0)

    def larger(held: Array, slope: Array, offset: Array) -> Array:
        return jnp.maximum(held, slope * growth + offset)

    def step(
        values: tuple[Array, Array], date: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (american, european), (move, slope, offset) = values, date
        return (larger(spread(american, move), slope, offset), spread(european, move)), None

    payoff = larger(jnp.zeros_like(growth), slopes[-1], offsets[-1])
    dates = (moves, slopes[:-1], offsets[:-1])
    (american, european), _ = jax.lax.scan(step, (payoff, payoff), dates, reverse=True)
    return (american - european)[len(_NODES) // 2]
