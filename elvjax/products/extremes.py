"""European options on the best or the worst of the members."""

from typing import Any, ClassVar, Literal

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.european import VanillaPortfolio
from elvjax.products.payoff import Payoff
from elvjax.products.product import Option, contract_terms, on_performance, side
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying
from elvjax.programs.tracing import known_value


@contract_terms
class _ExtremeOption(Option):
    """What `BestOf` and `WorstOf` share: a European on the greatest or the least member.

    Members are compared `on` their "performance", which is price over initial level, or on their
    "value", which is shares times price. The default is performance if the strike is a percentage
    or there are `initial` levels, and else value.
    """

    on: Literal["value", "performance"] | str | None = term(
        declared.one_of("value", "performance"), default=None
    )

    @property
    def has_legs(self) -> bool:
        return True

    def _checked(self) -> dict[str, Any]:
        is_own = terms.choice("underlying", self.underlying, ("basket", self.product)) != "basket"
        if is_own and self.on == "value":
            raise InputError(
                f'An `underlying` of "{self.product}" compares performances, and `on` says values. '
                "Remove one of them."
            )
        return {}

    def _is_relative(self) -> bool:
        return self.on == "performance" or super()._is_relative()

    def _underlying(self, today: TermResolver) -> TermResolver:
        if self.on != "value" and (self._is_relative() or self.initial is not None):
            return on_performance(today, self.product)
        shares = known_value(today.shares)
        is_short = shares is None or bool(shares.min() < 0)
        kind: Any = self.product
        return today.on(Underlying(kind, today.shares, has_short_leg=is_short))

    def _payoff(self, today: TermResolver) -> Payoff:
        strike = today.level("strike", self.strike)
        return VanillaPortfolio.one(today.expiry_alone(), strike, side(self.type))


@contract_terms
class BestOf(_ExtremeOption):
    """A call or put on the largest of the members' performances or, `on` "value", of their values.

    A strike in percent, or `initial` levels, make performance the default.
    """

    product: ClassVar[str] = "best-of"


@contract_terms
class WorstOf(_ExtremeOption):
    """A call or put on the smallest of the members. The keys are those of `BestOf`."""

    product: ClassVar[str] = "worst-of"
