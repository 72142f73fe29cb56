"""A payoff of the user's own, written as a function of a path."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.errors import InputError
from elvjax.model.layout import held_tickers
from elvjax.numerics.kinks import robust_deviation
from elvjax.numerics.likelihood_ratio import with_smoothed_derivatives
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.linear import Ended
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff
from elvjax.products.product import Derivative, contract_terms
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import at_once, on_host

PathFunction = Callable[[Any], Any]


class OfPath(Payoff):
    """Pays what `function` makes of the levels on all dates but the last, which is the expiry.

    With `legs`, the function gets the prices of those members instead. The levels of `past`
    dates come first.
    """

    function: PathFunction = eqx.field(static=True)
    pays_by_date: bool = eqx.field(static=True)
    legs: Int[ArrayLike, " member"] | None = None
    past: Float[ArrayLike, "past *held"] | None = None

    def can_be_negative(self) -> bool:
        return True

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        """Each path's discounted payments, with derivatives smoothed by likelihood ratios."""
        levels = paths.observed[:-1]
        if self.legs is not None and paths.members is not None:
            levels = paths.members[paths.date_steps[:-1]][:, self.legs]

        def payments(moves: Array) -> Array:
            path = jnp.cumsum(moves.reshape(levels.shape), axis=0)
            return jnp.atleast_2d(jnp.asarray(jax.vmap(self._to_come, -1, -1)(path), float))

        # Moves from date to date are nearly independent, so each is smoothed on its own scale.
        moves = jnp.diff(levels, axis=0, prepend=0.0)
        scales = _smoothing_scales(moves).reshape(-1, 1)
        paid = with_smoothed_derivatives(
            payments, moves.reshape(len(scales), -1), scales, paths.count
        )
        discounts = paths.discounts[paths.date_steps]
        return (discounts[:-1] if self.pays_by_date else discounts[-1:]) @ paid

    def _to_come(self, levels: Array) -> Any:
        if self.past is None:
            return self.function(levels)
        paid = self.function(jnp.concatenate([self.past, levels]))
        return paid[-len(levels) :] if self.pays_by_date else paid


def _smoothing_scales(moves: Float[Array, "date *member path"]) -> Float[Array, "date *member 1"]:
    """Return the scatter of each date's move over the paths.

    Today's level has none, and takes the least of the later moves'. A much smaller scale would
    divide the noise of all the other dates by it.
    """
    scales = robust_deviation(moves)
    size = jax.lax.stop_gradient(jnp.abs(moves).mean(axis=-1, keepdims=True))
    varies = scales > 1e-12 * size
    least = jnp.where(varies, scales, jnp.inf).min(axis=0, keepdims=True)
    return jnp.where(varies, scales, jnp.where(least < jnp.inf, least, 1e-4 * size + 1e-12))


@contract_terms
class PathPayoff(Derivative):
    """Pays `payoff(levels)` at expiry, where `levels` are the underlying's on `dates` on one path.

    `dates` is a rising schedule, in which 0 is the start. Write `payoff` with `jax.numpy`; it
    may have kinks and jumps. If it returns one amount per date, each is paid on its date. With
    `underlying="members"` it gets an array of dates by members, which holds their prices in the
    order of the basket's keys.
    """

    product: ClassVar[str] = "path"
    reads_past: ClassVar[bool] = True
    underlyings: ClassVar[tuple[str, ...]] = (*Derivative.underlyings, "members")
    payoff: PathFunction
    dates: terms.Schedule = term(declared.schedule())

    def _checked(self) -> dict[str, Any]:
        if not callable(self.payoff):
            raise InputError("`payoff` must be a Python function of the basket's levels.")
        if not isinstance(self.dates, str):
            self._pays_by_date(terms.size(self.dates))
        return {}

    def _pays_by_date(self, dates: int) -> bool:
        """Whether the function returns an amount for each of several dates, and not one in all."""
        shape = (dates, self._member_count()) if self.underlying == "members" else (dates,)
        try:
            paid = jax.eval_shape(self.payoff, jax.ShapeDtypeStruct(shape, float))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "`payoff` cannot be traced. Write it with jax.numpy: jnp.where in place of `if`, "
                "and jnp.maximum in place of max."
            ) from error
        if getattr(paid, "shape", None) not in ((), shape[:1]):
            raise InputError(f"`payoff` returns {paid}. Return one amount, or one for each date.")
        return math.prod(paid.shape) > 1

    def _member_count(self) -> int:
        basket = self.held
        if len(held_tickers(basket)) < len(basket):
            raise InputError("Each key of `basket` names a member, so none can have 0 shares.")
        if self.initial is not None:
            raise InputError('With underlying = "members" the levels are prices. Remove `initial`.')
        return len(basket)

    def _underlying(self, today: TermResolver) -> TermResolver:
        if self.underlying != "members":
            return super()._underlying(today)
        return today.on(Underlying("members", today.shares, self._legs(today)))

    def _legs(self, today: TermResolver) -> np.ndarray:
        return np.array([today.holdings().index(ticker) for ticker in self.held])

    def _payoff(self, today: TermResolver) -> Payoff:
        whole = today.schedule("dates", self.dates, in_order=True)
        times, by_date = today.to_come("dates", whole), self._pays_by_date(len(whole))
        legs = self._legs(today) if self.underlying == "members" else None
        dates = terms.array([*times, today.years])
        if len(times) == len(whole):
            return OfPath(dates, self.payoff, by_date, legs)
        prices = today.past_prices("dates", self.dates)
        past = today.level_at(prices) if legs is None else prices[:, legs]
        if by_date or not len(times):
            # What a date has paid cannot depend on later levels, so any will do for those.
            with at_once(past):
                paid = self.payoff(jnp.asarray(past[np.arange(len(whole)).clip(max=len(past) - 1)]))
                when = whole[: len(past)] if by_date else [today.expiry]
                today.past.payments.extend(zip(when, on_host(jnp.ravel(paid)), strict=False))
        return OfPath(dates, self.payoff, by_date, legs, past) if len(times) else Ended(dates)
