"""Simulated paths as a payoff sees them, whichever engine drew them."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.numerics.kinks import robust_deviation, step
from elvjax.products.monitoring import BarrierMonitor


class SamplePaths(eqx.Module):
    """A block of paths of a contract's underlying. Each simulator has its own subclass.

    `times` start today, and `date_steps` give the place in them of each of the payoff's dates.
    `members` are the prices of the basket's legs, if the simulator has them, and `count` is the
    number of paths in all blocks. What happens between two times is known to the simulator alone,
    so the abstract methods ask it.
    """

    times: Float[Array, " time"]
    date_steps: Int[Array, " date"]
    discounts: Float[Array, " time"]
    levels: Float[Array, "time path"]
    members: Float[Array, "time leg path"] | None = eqx.field(default=None, kw_only=True)
    count: int = eqx.field(default=1, kw_only=True, static=True)

    @abc.abstractmethod
    def no_touch(self, barrier: BarrierMonitor) -> Float[Array, "step path"]:
        """The probability that a path touches no side of the barrier in each step."""

    @abc.abstractmethod
    def extreme(self, up: Float[ArrayLike, ""]) -> Float[Array, " path"]:
        """A draw of the highest (`up` is 1) or lowest (-1) level, between the times too."""

    @abc.abstractmethod
    def log_variances(self) -> Float[Array, "step path"]:
        """The quadratic variation of the level's logarithm in each step."""

    def before_drops(self) -> Float[Array, "step path"] | None:
        """The level at each step's end before any cash dividend then, or None if there is none."""
        return None

    def hedge_moves(self) -> Float[Array, "date path"]:
        """Optional: a martingale's move up to each date from the one before, to quiet the Greeks.

        The more closely it follows the underlying, the better.
        """
        raise NotImplementedError

    @property
    def smoothness(self) -> float:
        """The share of the level's typical move over which its density is smooth."""
        return 0.58

    @property
    def observed(self) -> Float[Array, "date path"]:
        """The levels on the payoff's dates."""
        return self.levels[self.date_steps]

    def watched_levels(self, barrier: BarrierMonitor) -> Float[Array, "time path"]:
        """The levels that a barrier watches, which may be those of another underlying."""
        if barrier.underlying is None or self.members is None:
            return self.levels
        return barrier.underlying.level(self.members)

    def date_scales(
        self, levels: Float[Array, "time path"], counted: Float[ArrayLike, " date"] | None = None
    ) -> Float[Array, "date 1"]:
        """The typical move of `levels` between each date and the nearer of its neighbours.

        It sets the width over which the derivative of a jump in the payoff is smoothed, so that one
        date's jump does not blur into the next one's. Only today and the dates that are `counted`,
        by default all, are neighbours.
        """
        date_steps, last = self.date_steps, len(self.times) - 1
        counts = True if counted is None else jnp.asarray(counted) > 0
        earlier = jax.lax.cummax(jnp.where(counts, date_steps, 0))
        later = jax.lax.cummin(jnp.where(counts, date_steps, last), reverse=True)

        def move(start: Array, end: Array, if_none: float) -> Array:
            # The levels of one instant can differ by rounding, so the times must tell.
            has_length = (self.times[end] > self.times[start])[:, None]
            return jnp.where(has_length, robust_deviation(levels[end] - levels[start]), if_none)

        before = move(jnp.append(0, earlier[:-1]), date_steps, 0.0)
        return jnp.minimum(before, move(date_steps, jnp.append(later[1:], last), jnp.inf))

    def after_last_drop(
        self,
        barrier: BarrierMonitor,
        no_touch: Float[Array, "step path"],
        drops: Bool[Array, " step"] | None,
    ) -> Float[Array, "step path"]:
        """`no_touch` with a look after any dividend on the expiry, which no bridge follows."""
        if drops is None:
            return no_touch
        at_expiry = self.look(barrier, jnp.array([len(self.times) - 1]))[0]
        return no_touch.at[-1].multiply(jnp.where(drops[-1], at_expiry, 1.0))

    def look(
        self, barrier: BarrierMonitor, places: Int[Array, " look"]
    ) -> Float[Array, "look path"]:
        """1 where the barrier is untouched at the times with the indices `places`, and else 0.

        The derivatives are smoothed over a part of the move up to the first of them from the time
        before it, or from today if there are several.
        """
        levels, safe = self.watched_levels(barrier), jnp.ones(())
        scale = robust_deviation(
            levels[places[0]] - levels[places[0] - 1 if len(places) == 1 else 0]
        )
        is_isolated = (places < len(self.times) - 1)[:, None]
        for level, up in barrier.sides():
            safe *= step((level - levels[places]) * up, scale[None], 0.0, is_isolated)
        return safe
