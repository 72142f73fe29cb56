"""How many time steps a path takes, and where they end."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.errors import InputError
from elvjax.programs.tracing import known_value

# The usual steps serve up to this vol times root time. Wider stocks get one of these multiples.
_USUAL_WIDTH, _MULTIPLES = 0.6, (1, 1.5, 2, 3, 4, 6)
# A path may have this many steps, counted over all of its members.
_MOST_STEPS = 2**16


def refinement(widths: Float[ArrayLike, " leg"]) -> float:
    """Return the multiple of the usual steps that the widest stock needs, or 1 if that is traced.

    `widths` are vols times root time. The scheme's error falls as the square of the steps and grows
    about as the square of the width, so the steps grow in proportion.
    """
    widest = np.max(known_value(widths) if known_value(widths) is not None else 0.0)
    return next((m for m in _MULTIPLES if widest <= _USUAL_WIDTH * m), _MULTIPLES[-1])


def has_enough_steps(widths: Float[ArrayLike, " leg"], resolution: float) -> Bool[ArrayLike, ""]:
    """Return false if a trace hid `widths` that need over twice the steps of this `resolution`."""
    if known_value(widths) is not None:
        return np.True_
    return jnp.max(jnp.asarray(widths)) <= 2 * _USUAL_WIDTH * max(resolution, 1.0)


def step_count(usual: float, stops: int, names: int = 1) -> int:
    """Return `usual`, or if it is more half of that and one for each time at which steps must stop.

    The count is rounded up to a multiple of 8, or of 32 if it is large. Raises InputError if the
    paths of so many `names` would be too long to hold.
    """
    steps = max(usual, stops + usual / 2)
    multiple = 8 if steps <= 128 else 32
    steps = multiple * math.ceil(steps / multiple)
    if steps * names > _MOST_STEPS:
        raise InputError(
            f"This trade is too large: its paths need {steps:,} steps for each of {names} stocks, "
            f"and may have {_MOST_STEPS:,} in all. Give fewer dates or stocks, or a lower "
            "`resolution`."
        )
    return steps


def step_times(
    dates: Float[Array, " date"], steps: int
) -> tuple[Float[Array, " time"], Int[Array, " date"]]:
    """Return `steps` + 1 times from 0 to the last date, and each date's index among them.

    `dates` are sorted, in years, and a date of today has the index 0. Between dates the steps are
    even in the square root of time, so they are shortest near today, where the local vol is
    steepest.
    """
    later = dates > 0
    roots = jnp.where(later, jnp.sqrt(jnp.where(later, dates, 1.0)), 0.0)
    new = jnp.diff(dates, prepend=0.0) > 0
    spare = jnp.round(roots / roots[-1] * (steps - new.sum())).astype(int)
    date_steps = jnp.cumsum(new) + spare
    places = jnp.arange(steps + 1.0)
    return jnp.interp(places, jnp.append(0.0, date_steps), jnp.append(0.0, roots)) ** 2, date_steps


def nearest(times: Float[Array, " time"], wanted: Float[Array, " n"]) -> Int[Array, " n"]:
    """Return the index of the first of the sorted `times` that is nearest to each one `wanted`."""
    after = jnp.minimum(jnp.searchsorted(times, wanted), len(times) - 1)
    before = jnp.searchsorted(times, times[jnp.maximum(after - 1, 0)])
    return jnp.where(wanted - times[before] <= times[after] - wanted, before, after)
