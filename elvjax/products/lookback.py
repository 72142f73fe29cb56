"""Options on the highest or lowest level that the underlying reaches."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.numerics.kinks import largest, ramp, robust_deviation
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff
from elvjax.products.product import OPTION_TYPE, Derivative, contract_terms
from elvjax.products.resolver import TermResolver, expiry_mark


class LookbackPayoff(Payoff):
    """Pays up * (record - strike), or up * (record - level at expiry) if `floating` is 1.

    The record is the highest (`up` is 1) or lowest (-1) of `so_far` and the watched levels.
    """

    up: Float[ArrayLike, ""]
    so_far: Float[ArrayLike, ""]
    strike: Float[ArrayLike, ""]
    floating: Float[ArrayLike, ""]
    watched: Float[ArrayLike, " date"] | None

    def is_beyond_record(self, spot: Array) -> Array:
        """Whether the spot has passed `so_far` by more than rounding. Gamma jumps at that point."""
        return (spot - self.so_far) * self.up > 1e-12 * jnp.abs(self.so_far)

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        """Each path's discounted payment.

        A continuously watched extreme is drawn from the Brownian bridges between the simulated
        times.
        """
        up = jnp.asarray(self.up)
        start = up * self.so_far
        if self.watched is None:
            reached, spot = up * paths.extreme(up), up * paths.levels[0]
            gain = ramp(reached - start)
            # No record falls short of the spot, so the kernel is mirrored there. The term is 0.
            mirrored = ramp(2 * spot - reached - start, robust_deviation(reached))
            gain += jnp.where(
                self.is_beyond_record(paths.levels[0]), reached - start - gain, mirrored
            )
        else:
            first, levels = jnp.full_like(paths.levels[0], start), up * paths.observed
            gain = largest(first, levels, self.watched, paths.date_scales(paths.levels)) - start
        against = jnp.where(self.floating, paths.levels[-1], self.strike)
        return paths.discounts[-1] * (start + gain - up * against)


@contract_terms
class Lookback(Derivative):
    """With a `strike`, a call on the highest level or a put on the lowest.

    Without one, a call pays the last level less the lowest, and a put the highest less the last.
    `extreme` is that highest or lowest level so far: by default that of the start and the closes
    since. `monitoring` is "continuous", or a schedule to which the expiry is added.
    """

    product: ClassVar[str] = "lookback"
    reads_past: ClassVar[bool] = True
    type: Literal["call", "put"] | str = term(OPTION_TYPE)
    strike: terms.Level | None = term(declared.LEVEL, default=None)
    extreme: terms.Level | None = term(declared.LEVEL, default=None)
    monitoring: terms.Schedule = term(declared.schedule("continuous"), default="continuous")

    def _is_relative(self) -> bool:
        return self.extreme is None or super()._is_relative()

    def _state_keys(self) -> list[str]:
        return ["extreme"] * (self.extreme is not None and terms.is_percentage(self.strike))

    def _payoff(self, today: TermResolver) -> Payoff:
        floating = self.strike is None
        up = 1.0 if (self.type == "call") != floating else -1.0
        start = today.level_at(today.openings)
        if self.extreme is not None:
            start = today.level("extreme", self.extreme)
        if len(closes := today.past_levels("monitoring", self.monitoring)):
            start = up * terms.array([up * start, (up * closes).max()]).max()
        today.past.facts["extreme"] = start
        strike = start if self.strike is None else today.level("strike", self.strike)
        start = up * terms.array([up * start, up * strike]).max()
        dates, watched = today.expiry_alone(), None
        if self.monitoring != "continuous":
            dates, watched = today.dates("monitoring", self.monitoring)
            watched = terms.array([watched, expiry_mark(dates)]).max(axis=0)
        return LookbackPayoff(
            dates, *map(terms.array, (up, start, strike, floating)), watched=watched
        )
