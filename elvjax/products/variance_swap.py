"""A swap of the basket's realised variance for a fixed one."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff, TerminalLaw
from elvjax.products.product import Product, contract_terms
from elvjax.products.resolver import SAME_DATE, TermResolver
from elvjax.programs.tracing import array_library

# A vol beyond this is a percentage that has lost its sign.
_LARGEST_VOL = 3.0


class RealisedVariance(Payoff):
    """Pays at expiry the sum of squared log returns over `span` years, less `strike` squared.

    The sum so far is `realised`. The returns to come run through each date where `fixed` is 1, from
    the `last` fixing, or from today if that is None.
    """

    pays_fractions: ClassVar[bool] = True
    strike: Float[ArrayLike, ""]
    span: Float[ArrayLike, ""]
    realised: Float[ArrayLike, ""]
    fixed: Float[ArrayLike, " date"] | None = None
    last: Float[ArrayLike, ""] | None = None

    def can_be_negative(self) -> bool:
        return True

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        return paths.discounts[-1] * self._payment(self._total_variance(paths))

    def _total_variance(self, paths: SamplePaths) -> Float[Array, " path"]:
        logs = jnp.log(paths.observed / (paths.levels[:1] if self.last is None else self.last))
        return jnp.matmul(jnp.asarray(self.fixed), jnp.diff(logs, axis=0, prepend=0.0) ** 2)

    def _payment(self, total_variance: Array) -> Array:
        return (total_variance + self.realised) / self.span - jnp.square(self.strike)


class ContinuousVariance(RealisedVariance):
    """The limit of ever closer fixings, whose mean is that of the log contract."""

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        return self._payment(law.log_contract())

    def _total_variance(self, paths: SamplePaths) -> Float[Array, " path"]:
        return paths.log_variances().sum(axis=0)


def _vol(key: str, value: Any) -> Any:
    return terms.plausible(key, value, _LARGEST_VOL)


def _days_a_year(key: str, value: Any) -> Any:
    days = terms.amount(key, value)
    if terms.is_at_most(days, 0.999) or terms.is_above(days, 366):
        raise InputError(f"`{key}` is {value}. Give the returns in a year, such as 252.")
    return days


@contract_terms
class VarianceSwap(Product):
    """Pays `notional` times (realised variance - `strike`^2) at expiry, where `strike` is a vol.

    Realised variance is the sum of the basket's squared log returns, from the start through each of
    `fixings`, over the years that they span. With `annualisation` it is that number times their
    mean. `fixings` is a schedule or "continuous", whose returns are counted by trading days.
    """

    product: ClassVar[str] = "variance-swap"
    reads_past: ClassVar[bool] = True
    strike: terms.Level = term(declared.Term(_vol, "percentage"))
    fixings: terms.Schedule = term(declared.schedule("continuous"), default="continuous")
    annualisation: terms.Number | None = term(declared.Term(_days_a_year, "number"), default=None)

    def _checked(self) -> dict[str, Any]:
        if any(terms.is_above(-held, 0) for held in self.held.values()):
            raise InputError(
                "A `basket` with short legs can reach zero, so it has no log returns. Give "
                "positive shares, and a negative `notional` to sell variance."
            )
        return {}

    def _is_relative(self) -> bool:
        return True

    def _payoff(self, today: TermResolver) -> Payoff:
        strike, begin = terms.array(self.strike), today.timeline.begin
        closes = today.past_levels("fixings", self.fixings)
        xp = array_library(closes, today.openings, today.shares)
        levels = xp.append(today.level_at(today.openings), closes)
        realised = terms.array(xp.sum(xp.diff(xp.log(levels)) ** 2))
        is_continuous = self.fixings == "continuous"
        end = today.expiry if is_continuous else today.schedule("fixings", self.fixings)[-1]
        if terms.is_at_most(end - begin, 0):
            raise InputError(
                "A variance swap has no returns by its `start`, which is today unless it is given. "
                f"Give `{'expiry' if is_continuous else 'fixings'}` a later date, or the `start`."
            )
        span, gone = end - begin, today.expiry - today.years - begin
        if self.annualisation is not None:
            times = today.schedule("fixings", "daily" if is_continuous else self.fixings)
            returns = (times > begin + SAME_DATE).sum()
            returns = len(closes) + (times > 0).sum() if is_continuous else returns
            span, gone = returns / self.annualisation, len(closes) / self.annualisation
        if len(closes) and terms.is_above(gone, 0):
            today.past.facts.update(fixings=len(closes), realised_vol=(realised / gone) ** 0.5)
        if is_continuous:
            return ContinuousVariance(today.expiry_alone(), strike, terms.array(span), realised)
        dates, fixed = today.dates("fixings", self.fixings)
        last = None if today.timeline.start is None else terms.array(levels[-1])
        return RealisedVariance(dates, strike, terms.array(span), realised, fixed, last)
