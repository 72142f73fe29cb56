"""A block of the members' paths, as a payoff sees it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from elvjax.engines.joint.correlation import CorrelationFamily, name_sum
from elvjax.engines.joint.dynamics import Trajectories
from elvjax.engines.joint.looks import Looks
from elvjax.engines.paths.crossing import BrownianBridges, height
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.kinks import robust_deviation
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.paths import SamplePaths
from elvjax.products.underlying import Underlying

_TINY = 1e-100
# A member's share of a hedge fades over this part of the level's move to the expiry.
_HEDGE_REACH = 0.6


class PathCalendar(eqx.Module):
    """What every path shares: its times, the discount factors and the members' forwards.

    `prices` are the forwards of one share of each simulated leg, and `amounts` are the legs' parts
    of the basket's forward. Both are given just before and just after any drop on an ex-date.
    """

    times: Float[Array, " time"]
    date_steps: Int[Array, " date"]
    discounts: Float[Array, " time"]
    legs: Int[Array, " name"]
    prices: Float[Array, "2 time name"]
    amounts: Float[Array, "2 time name"]
    leg_count: int = eqx.field(static=True)
    two_sided: bool = eqx.field(static=True)
    has_drops: bool = eqx.field(static=True)

    @staticmethod
    def of(
        basket: BasketModel,
        legs: Int[Array, " name"],
        times: Float[Array, " time"],
        date_steps: Int[Array, " date"],
    ) -> "PathCalendar":
        """Return the discount factors and the forwards of the basket's `legs` at `times`.

        `date_steps` are the indices in `times` of the payoff's dates.
        """

        def forwards(years: Array, before: Array) -> tuple[Array, Array]:
            return basket.forwards.at(years, before)[legs], basket.amounts(years, before)[legs]

        by_time = jax.vmap(forwards, (0, None))
        prices, amounts = jax.vmap(by_time, (None, 0))(times, jnp.array([True, False]))
        return PathCalendar(
            times, date_steps, basket.curve.discount(times), legs, prices, amounts,
            basket.leg_count, basket.two_sided, jnp.size(basket.ex_dates) > 0,
        )  # fmt: skip

    def drops(self) -> Bool[Array, " step"] | None:
        """Return whether each step ends on a cash dividend, or None if there are none."""
        return (self.prices[0] != self.prices[1]).any(axis=1)[1:] if self.has_drops else None

    def parts(self, underlying: Underlying) -> Float[Array, "2 time name"]:
        """Return each member's forward times its weight in `underlying`, at each time.

        On the first axis, 0 is just before any cash dividend at that time and 1 is just after it.
        """
        if underlying.weights is None:
            return self.amounts
        return self.prices * jnp.asarray(underlying.weights)[self.legs][None, None]


class JointPaths(SamplePaths):
    """The members' paths, and the underlying's that follow from them.

    Between two times the logarithm of each member is a Brownian bridge. A worst-of stays above a
    barrier if every member does, so its correction is made member by member, and so is that of a
    best-of below a barrier. For anything else the underlying itself is taken to be a bridge.
    """

    calendar: PathCalendar
    underlying: Underlying
    family: CorrelationFamily
    motion: Trajectories
    ratios: Float[Array, "time name path"]
    key: PRNGKeyArray

    @staticmethod
    def of(
        calendar: PathCalendar,
        underlying: Underlying,
        family: CorrelationFamily,
        motion: Trajectories,
        key: PRNGKeyArray,
        count: int,
    ) -> "JointPaths":
        """Return the members' prices and the underlying's level, from simulated log prices.

        `motion` holds ln(price / forward), and `calendar` the forwards. `family` is the correlation
        that drove the paths, and `key` seeds the draws of `extreme`.
        """
        ratios = _ratios(motion.states)
        prices = calendar.prices[1][..., None] * ratios
        # A leg that only pads the basket has no weight, and repeats the first.
        names = (
            jnp.zeros(calendar.leg_count, int).at[calendar.legs].set(jnp.arange(ratios.shape[1]))
        )
        return JointPaths(
            times=calendar.times,
            date_steps=calendar.date_steps,
            discounts=calendar.discounts,
            levels=_level(underlying, calendar.parts(underlying)[1][..., None] * ratios),
            members=prices[:, names],
            calendar=calendar,
            underlying=underlying,
            family=family,
            motion=motion,
            ratios=ratios,
            key=key,
            count=count,
        )

    def no_touch(self, barrier: BarrierMonitor) -> Float[Array, "step path"]:
        """Return the probability that each path touches no barrier during each step.

        It comes from Brownian bridges between the step's ends. `looks` says how a barrier is
        watched at an interval.
        """
        underlying = self.underlying if barrier.underlying is None else barrier.underlying
        looks = None if barrier.interval is None else Looks.of(barrier.interval, self.times)
        drops = self.calendar.drops()

        def survival(bridges: BrownianBridges, level: Array, up: Array) -> Array:
            target, shifts = self._height(underlying, level), (0.0, 0.0)
            if looks is not None:
                first, last = ((target - end) * up for end in (bridges.starts, bridges.ends))
                shifts = looks.shifts(first, last, bridges.variances)
            by_row = bridges.survival(target, up, drops, shifts)
            return _joint_survival(by_row, self._correlation())

        safe = jnp.ones(self.levels[1:].shape)
        for level, up in barrier.sides():
            safe *= self._on_bridges(underlying, up, survival, level, up)
        if looks is not None:
            return looks.survival(safe, self.look(barrier, looks.places))
        return self.after_last_drop(barrier, safe, drops)

    def extreme(self, up: Float[ArrayLike, ""]) -> Float[Array, " path"]:
        """Return a draw of each path's highest (`up` is 1) or lowest (-1) level over its life.

        Moves between the simulated times are drawn from Brownian bridges. Where each member has its
        own bridge, they share one draw with a probability of their mean correlation squared, or 0
        if it is negative.
        """

        def draw(bridges: BrownianBridges) -> Array:
            own, choice = jax.random.uniform(self.key, (2, *bridges.starts.shape), minval=1e-30)
            shared = choice[:, :1] < self._correlation()[:, None] ** 2
            heights = bridges.extremes(up, jnp.where(shared, own[:, :1], own))
            return jnp.max(up * heights, axis=(0, 1)) * up

        peak = self._on_bridges(self.underlying, up, draw)
        sign = self._sign(self.underlying)
        level = peak if self._is_absolute(self.underlying) else sign * jnp.exp(sign * peak)
        return jnp.maximum(up * level, up * self.levels[-1]) * up

    def log_variances(self) -> Float[Array, "step path"]:
        return self.underlying_bridges(self.underlying).variances[:, 0]

    def before_drops(self) -> Float[Array, "step path"] | None:
        if not self.calendar.has_drops:
            return None
        return _level(self.underlying, self._ends(self.underlying)[1])

    @property
    def smoothness(self) -> float:
        """The extreme of several members has a smoother density than any one of them."""
        names = min(self.ratios.shape[1], 3) if self.underlying.is_extreme else 1
        return super().smoothness * names**0.6

    def hedge_moves(self) -> Float[Array, "date path"]:
        """Return the gain on the underlying's terms from date to date, less that of their forwards.

        A worst-of or a best-of holds each member by how soon it could be the worst or the best.
        A quanto's drift is left out, so that the mean is 0.
        """
        before = jnp.append(0, self.date_steps[:-1])
        terms, levels = jax.lax.stop_gradient((self.terms()[before], self.levels))
        if self.underlying.is_extreme:
            reach = _HEDGE_REACH * robust_deviation(levels[-1:] - levels[before])[:, None] + _TINY
            nearness = jnp.exp(-jnp.abs(terms - levels[before][:, None]) / reach)
            terms = nearness / (jax.vmap(name_sum)(nearness)[:, None] + _TINY)
        ratios = self.ratios if self.motion.undrifted is None else _ratios(self.motion.undrifted)
        return jax.vmap(name_sum)(terms * (ratios[self.date_steps] / ratios[before] - 1))

    def terms(self) -> Float[Array, "time name path"]:
        """Return each member's price times its weight in the underlying, by time and path.

        The underlying's level is their sum, or their least or greatest for a worst-of or a best-of.
        """
        return self.calendar.parts(self.underlying)[1][..., None] * self.ratios

    def underlying_bridges(self, underlying: Underlying) -> BrownianBridges:
        """Return a Brownian bridge of the underlying's log level for each step and path.

        It is of the level itself for a basket that can cross zero, and the member axis has length
        1. A basket's variance comes from its members' weights, vols and correlation at the step's
        start. A worst-of or a best-of takes that of the member that is then worst or best.
        """
        starts, ends = self._ends(underlying)
        first, last = _level(underlying, starts)[:, None], _level(underlying, ends)[:, None]
        deviations, vol_slopes = self.motion.deviations, self.motion.vol_slopes
        if underlying.is_extreme:
            # The member that is the worst, or the best, at the start of the step.
            leader = jnp.argmin(jnp.abs(starts - first), axis=1, keepdims=True)
            shares = 1.0 * (leader == jnp.arange(starts.shape[1])[None, :, None])
        else:
            shares = starts if self._is_absolute(underlying) else starts / first
        variances = jax.vmap(self.family.variance)(self.motion.common, shares * deviations)
        slope = jnp.sum(shares * vol_slopes, axis=1, keepdims=True) * self._sign(underlying)
        return BrownianBridges(
            self._height(underlying, first),
            self._height(underlying, last),
            (variances + _TINY)[:, None],
            0 * slope if self._is_absolute(underlying) else slope,
        )

    def _member_bridges(self, underlying: Underlying) -> BrownianBridges:
        """Return a Brownian bridge of each member's log performance, for each step and path."""
        before, after = jnp.log(self.calendar.parts(underlying))[..., None]
        states = self.motion.states
        starts = after[:-1] + jnp.pad(states[:-1], ((1, 0), (0, 0), (0, 0)))
        variances = self.motion.deviations**2
        return BrownianBridges(starts, before[1:] + states, variances, self.motion.vol_slopes)

    def _on_bridges(
        self,
        underlying: Underlying,
        up: ArrayLike,
        function: Callable[..., Array],
        *arguments: Array,
    ) -> Array:
        """Return `function(bridges, *arguments)` for the bridges that govern a move up or down.

        `up` is 1 or -1. The bridges are the members' for a worst-of going down or a best-of going
        up, since any one member can take it there. Otherwise they are the underlying's own.
        """

        def on_own() -> Array:
            return function(self.underlying_bridges(underlying), *arguments)

        if not underlying.is_extreme:
            return on_own()
        by_member = jnp.greater(up, 0) == (underlying.kind == "best-of")
        return jax.lax.cond(
            by_member, lambda: function(self._member_bridges(underlying), *arguments), on_own
        )

    def _ends(self, underlying: Underlying) -> tuple[Array, Array]:
        """Return the members' weighted prices at the start of each step, and those at its end.

        The start is just after any cash dividend, and the end just before one.
        """
        before, after = self.calendar.parts(underlying)[..., None]
        return after[:-1] * self.ratios[:-1], before[1:] * self.ratios[1:]

    def _correlation(self) -> Float[Array, "step #path"]:
        """Return the members' mean correlation by step, or 0 if that is negative."""
        return jnp.clip(self.family.mean_correlation(self.motion.common), 0.0, 1 - 1e-6)

    def _is_absolute(self, underlying: Underlying) -> bool:
        """Return whether the underlying is a long-short basket, whose level can cross zero."""
        return self.calendar.two_sided and not underlying.is_extreme

    def _sign(self, underlying: Underlying) -> Float[Array, ""]:
        """Return the sign of the sum of today's weighted prices: 1 if long, and -1 if net short."""
        return jnp.sign(self.calendar.parts(underlying)[1, 0].sum())

    def _height(self, underlying: Underlying, level: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return `level` in the coordinate of the Brownian bridges, which rises with the level.

        That is ln(level), or -ln(-level) for a short basket, or the level itself for a long-short
        one.
        """
        return height(level, self._sign(underlying), self._is_absolute(underlying))


def _ratios(states: Float[Array, "step name path"]) -> Float[Array, "time name path"]:
    """Return the prices over their forwards from today on, given their logs after each step."""
    return jnp.pad(jnp.exp(states), ((1, 0), (0, 0), (0, 0)), constant_values=1.0)


def _level(
    underlying: Underlying, terms: Float[Array, "time name path"]
) -> Float[Array, "time path"]:
    """Return the underlying's level from `terms`, the members' already weighted prices.

    It is their sum for a basket, their least for a worst-of, and their greatest for a best-of.
    """
    if not underlying.is_extreme:
        return jax.vmap(name_sum)(terms)
    return dataclasses.replace(underlying, weights=jnp.ones(terms.shape[1])).level(terms)


def _joint_survival(
    survivals: Float[Array, "step row path"], correlation: Float[Array, "step #path"]
) -> Float[Array, "step path"]:
    """Return the probability that no member touches a barrier in a step, from each one's own.

    The `survivals` are joined one by one with Plackett's copula, which is smooth and runs from
    their product to their least. Its odds ratio is ((1 + rho) / (1 - rho))^1.25 for the members'
    `correlation` rho. This heuristic matters only when two are near the barrier at once.
    """
    ratio = (1 - correlation) / (1 + correlation)
    odds = ratio * jnp.sqrt(jnp.sqrt(ratio))

    def include(u: Array, v: Array) -> tuple[Array, None]:
        apart = (1 - odds) * (2 * odds * (u + v - 2 * u * v) + (1 - odds) * (u - v) ** 2)
        return 2 * u * v / (odds + (1 - odds) * (u + v) + jnp.sqrt(odds**2 + apart)), None

    rows = jnp.moveaxis(survivals, 1, 0)
    return jax.lax.scan(include, rows[0], rows[1:], unroll=4)[0]
