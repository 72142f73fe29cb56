"""European options on the best or the worst of the members."""

import dataclasses
from typing import Any, ClassVar, Literal

from elvjax.errors import InputError, warn
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.european import VanillaPortfolio
from elvjax.products.payoff import Payoff
from elvjax.products.product import Option, contract_terms, extreme_today, side
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import known_value


@contract_terms
class _ExtremeOption(Option):
    """What `BestOf` and `WorstOf` share: a European on the greatest or the least member.

    Members are compared by shares times price, or with `on="performance"` by price over initial
    level. A percentage is of that underlying today. If `underlying` is set to the product's own
    name, a percentage is of the initial levels, as for any other product.
    """

    up: ClassVar[float]
    on: Literal["value", "performance"] | str = term(
        declared.one_of("value", "performance"), default="value"
    )

    def _checked(self) -> dict[str, Any]:
        is_own = terms.choice("underlying", self.underlying, ("basket", self.product)) != "basket"
        if self.initial is not None and self.on != "performance" and not is_own:
            raise InputError('`initial` levels need on = "performance". Add it, or remove them.')
        return {}

    def _underlying(self, today: TermResolver) -> tuple[Underlying, TermResolver]:
        """Return the best-of or worst-of, and `today` with the level that percentages refer to."""
        if self.underlying != "basket":
            return super()._underlying(today)
        kind = "best-of" if self.up > 0 else "worst-of"
        if self.on == "performance":
            underlying, today = self._on_performance(today, kind)
            self._warn_of_two_readings(today.spot)
            spot = today.spot
        else:
            held, shares = self._held_members(today), known_value(today.shares)
            is_short = shares is None or bool(shares.min() < 0)
            underlying = Underlying(kind, today.shares, has_short_leg=is_short)
            spot = extreme_today(underlying, today, held)
        return underlying, dataclasses.replace(today, spot=spot, initial=spot, in_performance=False)

    def _warn_of_two_readings(self, performance: Any) -> None:
        """Warn that a strike in percent is of today's `performance`, where that is not 1."""
        performance = known_value(performance)
        if isinstance(self.strike, str) and performance is not None and abs(performance - 1) > 1e-9:
            share = terms.number("strike", self.strike)
            warn(
                f'The `strike` "{self.strike}" of this {self.product} is taken as a share of its '
                f"performance today, which makes it {share * performance:.6g}. A term sheet means "
                f"a share of the `initial` levels: for that, write strike = {share:g}, or set "
                f'underlying = "{self.product}".'
            )

    def _payoff(self, today: TermResolver) -> Payoff:
        strike = today.level("strike", self.strike)
        return VanillaPortfolio.one(today.expiry_alone(), strike, side(self.type))


@contract_terms
class BestOf(_ExtremeOption):
    """A call or put on the largest of shares times price.

    With `on="performance"` it is on price over `initial` level, which is today's by default.
    """

    product: ClassVar[str] = "best-of"
    up: ClassVar[float] = 1.0


@contract_terms
class WorstOf(_ExtremeOption):
    """A call or put on the smallest of shares times price. The keys are those of `BestOf`."""

    product: ClassVar[str] = "worst-of"
    up: ClassVar[float] = -1.0
