"""Barriers: their levels, when they are watched, and what a touch does to a contract."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.products import terms
from elvjax.products.underlying import Underlying

TRADING_DAYS_A_YEAR = 252
# A level is a sum or a ratio, which rounding can leave this far short of another that it equals.
ROUNDING = 1e-12


class Monitoring(NamedTuple):
    """When a barrier is watched, as `TermResolver.monitoring` gives it.

    `dates` are the payoff's. `watched` is 1 on those on which the barrier is watched. If it is
    None, the barrier is watched once in every `interval` years, or continuously if that is None
    too.
    """

    dates: Any
    watched: Any = None
    interval: Any = None


class BarrierMonitor(eqx.Module):
    """One or two barriers. Each lies above (its direction is 1) or below (-1), and a touch counts.

    A touch moves the weight of each state in `moves` to the state paired with it, or ends the
    contract if that is None, and pays `rebate` on that weight at once.

    The barriers are watched on the payoff's dates where `watched` is 1. Without `watched` they are
    watched continuously, or once in every `interval` years. They watch the contract's own
    underlying, unless they have another `underlying`.
    """

    levels: Float[ArrayLike, " side"]
    directions: Float[ArrayLike, " side"]
    moves: tuple[tuple[str, str | None], ...] = eqx.field(static=True)
    rebate: Float[ArrayLike, ""] | None = None
    watched: Float[ArrayLike, " date"] | None = None
    interval: Float[ArrayLike, ""] | None = None
    underlying: Underlying | None = None

    @staticmethod
    def of(
        monitoring: Monitoring,
        *,
        lower: Any = None,
        upper: Any = None,
        moves: Mapping[str, str | None],
        rebate: Any = None,
        underlying: Underlying | None = None,
    ) -> "BarrierMonitor":
        """A barrier at `lower`, at `upper`, or at both."""
        sides = [(level, sign) for level, sign in ((lower, -1), (upper, 1)) if level is not None]
        levels, directions = (terms.array(column) for column in zip(*sides, strict=True))
        rebate = None if rebate is None else terms.array(rebate)
        return BarrierMonitor(
            levels, directions, tuple(moves.items()), rebate,
            monitoring.watched, monitoring.interval, underlying,
        )  # fmt: skip

    def is_touched(self, level: Float[Array, "*n"]) -> Bool[Array, "*n"]:
        """Whether each level is at or beyond a barrier."""
        slack = ROUNDING * jnp.abs(level)
        touched = jnp.zeros(level.shape, bool)
        for barrier, direction in self.sides():
            touched |= direction * (level - barrier) + slack >= 0
        return touched

    def sides(self) -> list[tuple[Array, Array]]:
        """The level and the direction of each barrier."""
        return list(zip(jnp.asarray(self.levels), jnp.asarray(self.directions), strict=True))
