"""Term structures of continuously compounded rates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.programs.module import Module
from elvjax.programs.tracing import array_library

# No stock yields this much, and no rate is this high, for long.
HIGHEST_RATE = 0.3


def accrued(
    pillars: Float[Any, "*name pillar"],
    rates: Float[Any, "*name pillar"],
    years: Any,
    tail: Any = None,
) -> Any:
    """The integral of the instantaneous rate up to `years`, from zero rates at rising pillars.

    The instantaneous rate is constant between pillars. After the last it is `tail`, by default the
    last zero rate. The last pillar may be repeated, as padding. `years` broadcasts against the
    leading axes of `pillars`.
    """
    xp = array_library(pillars, rates, years, tail)
    pillars, rates, years = (xp.asarray(x, float) for x in (pillars, rates, years))
    starts = xp.concatenate([xp.zeros_like(pillars[..., :1]), pillars[..., :-1]], axis=-1)
    lengths = pillars - starts
    forward_rates = xp.diff(rates * pillars, axis=-1, prepend=0.0)
    forward_rates = forward_rates / xp.where(lengths > 0, lengths, 1.0)
    tail = rates[..., -1] if tail is None else tail
    years, last, tail = xp.broadcast_arrays(years, pillars[..., -1], tail)
    times, starts, lengths, forward_rates = xp.broadcast_arrays(
        years[..., None], starts, lengths, forward_rates
    )
    # A pillar belongs to the period that it ends, so theta looks the way that time runs.
    into = times - starts
    spent = xp.where(into > lengths, lengths, xp.where((into > 0) | (starts == 0), into, 0.0))
    return xp.sum(forward_rates * spent, axis=-1) + tail * xp.where(years > last, years - last, 0.0)


class RateCurve(Module):
    """Continuous zero rates, as decimals, at rising positive times in years."""

    years: Float[Array | np.ndarray, " pillar"]
    rates: Float[Array | np.ndarray, " pillar"]

    @staticmethod
    def flat(rate: float) -> "RateCurve":
        return RateCurve(np.ones(1), np.full(1, float(rate)))

    def interest(self, years: ArrayLike) -> Any:
        """Minus the log of the discount factor. NumPy curves and times give NumPy results."""
        return accrued(self.years, self.rates, years)

    def discount(self, years: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        return jnp.exp(-self.interest(years))
