"""Options on the arithmetic average of the underlying."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.numerics.kinks import ramp
from elvjax.products import declared, terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.declared import term
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff
from elvjax.products.product import Option, contract_terms, side
from elvjax.products.resolver import TermResolver


class AsianPayoff(Payoff):
    """An option on `past` plus the levels at its dates times `weights`.

    With a `period` in years, the one weight is spread evenly over that time instead.
    """

    strike: Float[ArrayLike, ""]
    side: Float[ArrayLike, ""]
    past: Float[ArrayLike, ""]
    weights: Float[ArrayLike, " date"]
    period: Float[ArrayLike, ""] | None
    known: bool = eqx.field(static=True, default=False)

    def is_known(self) -> bool:
        return self.known

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        average = self._weights(paths) @ paths.levels + self.past
        if self.period is not None and (ends := paths.before_drops()) is not None:
            # A step that ends on an ex-date is averaged up to the level before the drop.
            average += jnp.sum(self.weights) * self._halves(paths) @ (ends - paths.levels[1:])
        return paths.discounts[-1] * ramp((average - self.strike) * self.side)

    def average(self, paths: SamplePaths) -> tuple[Float[Array, " time"], Any]:
        return self._weights(paths), jnp.subtract(self.strike, self.past)

    def bounds(self, level: LevelBounds) -> Bounds:
        # A forward between today and the expiry is taken to be below the sum of those two.
        side, past = terms.array(self.side), terms.array(self.past)
        ends = (side > 0) * level.gains.sum() + (side < 0) * level.losses.sum()
        owed = side * (past - self.strike)
        return 0.0, level.discount * (ends * terms.array(self.weights).sum() + owed * (owed > 0))

    def _weights(self, paths: SamplePaths) -> Float[Array, " time"]:
        """Each time's weight in the average. A continuous average takes the trapezoid rule."""
        if self.period is None:
            return jnp.zeros_like(paths.times).at[paths.date_steps].add(self.weights)
        halves = self._halves(paths)
        shares = jnp.pad(halves, (0, 1)) + jnp.pad(halves, (1, 0))
        # Time that passes with the spot fixed, as for theta, is averaged at the spot.
        return jnp.sum(self.weights) * shares.at[0].add(1 - shares.sum())

    def _halves(self, paths: SamplePaths) -> Float[Array, " step"]:
        """Half of each step's share of the averaging period."""
        assert self.period is not None
        return jnp.diff(paths.times) / (2 * jnp.maximum(self.period, 1e-100))


@contract_terms
class Asian(Option):
    """A call or put on the plain average of all fixings, paid at expiry.

    `fixings` are a schedule, in which 0 fixes at the spot, or "continuous". Past ones come from the
    closes. Without those, `past_fixings` are the levels already fixed, and in a continuous average
    they stand for the `averaged_for` years that have passed.
    """

    product: ClassVar[str] = "asian"
    reads_past: ClassVar[bool] = True
    fixings: terms.Schedule = term(declared.schedule("continuous", least=0), default=())
    past_fixings: Sequence[float] | str = term(declared.several(declared.AMOUNT), default=())
    averaged_for: terms.Expiry = term(declared.MOMENT, default=0.0)

    def _checked(self) -> dict[str, Any]:
        fixings, past = self.fixings, self.past_fixings
        elapsed = terms.years_to(self.averaged_for, None)
        if not fixings and not past:
            raise InputError('An Asian needs `fixings`. Give a count, a list or "continuous".')
        has_begun = fixings == "continuous" and len(past) > 0
        if terms.is_at_most(elapsed, 0) if has_begun else terms.is_above(elapsed, 0):
            raise InputError(
                "A continuous average that has begun takes both `past_fixings` and `averaged_for`, "
                "the time that they cover. Give both, or neither with other `fixings`."
            )
        return {"averaged_for": elapsed}

    def _state_keys(self) -> list[str]:
        return ["past_fixings"] * bool(len(self.past_fixings))

    def _payoff(self, today: TermResolver) -> Payoff:
        option = today.level("strike", self.strike), side(self.type)
        given = today.levels("past_fixings", tuple(self.past_fixings))
        closes = today.past_levels("fixings", self.fixings)
        if self.fixings == "continuous":
            return self._continuous(today, option, given, closes)
        dates, fixed = today.dates("fixings", self.fixings)
        total, past = given.sum() + closes.sum(), len(given) + len(closes)
        if past:
            today.past.facts.update(fixings=past, average=total / past)
        count = past + fixed.sum()
        known = not fixed.any() or terms.is_at_most((dates * fixed).max(), 0)
        weights = terms.array(fixed / count)
        return AsianPayoff(dates, *option, terms.array(total / count), weights, None, known)

    def _continuous(
        self, today: TermResolver, option: tuple[Any, Any], given: Any, closes: Any
    ) -> Payoff:
        """The time since the start is averaged at the closes, or at the opening level if none."""
        elapsed = today.expiry - today.years - today.timeline.begin
        if len(closes):
            today.past.dates["fixings"] = len(closes)
        level = closes.mean() if len(closes) else today.level_at(today.openings)
        total = self.averaged_for * given.sum() / max(len(given), 1) + elapsed * level
        gone, mean = self.averaged_for + elapsed, 0.0
        if len(given) or today.timeline.begin:
            today.past.facts["average"] = total / gone
            mean, gone = total / (gone + today.years), gone / (gone + today.years)
        weights, period = terms.array([1 - gone]), terms.array(today.years)
        return AsianPayoff(today.expiry_alone(), *option, terms.array(mean), weights, period)
