"""Shares and forwards, with which a book is hedged."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.payoff import Cash, Observation, Payoff, State, TerminalLaw
from elvjax.products.product import Product, contract_terms
from elvjax.products.resolver import TermResolver


class Delivery(Payoff):
    """The basket for a price. Its forward settles the value, so every engine agrees."""

    strike: Float[ArrayLike, ""]

    def is_known(self) -> bool:
        return True

    def can_be_negative(self) -> bool:
        return True

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"] * (date.level - self.strike)

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        return law.forward() - self.strike


class Ended(Payoff):
    """What is left of a trade whose last payment has been fixed."""

    pays_fractions: ClassVar[bool] = True

    def is_known(self) -> bool:
        return True

    def can_be_negative(self) -> bool:
        return True

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return 0.0 * date.level

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        return jnp.zeros(())


@contract_terms
class Forward(Product):
    """Pays the basket less `strike` at expiry."""

    product: ClassVar[str] = "forward"
    strike: terms.Level = term(declared.LEVEL)

    def _payoff(self, today: TermResolver) -> Payoff:
        return Delivery(today.expiry_alone(), today.level("strike", self.strike))


@contract_terms
class Stock(Product):
    """The basket itself, held today."""

    product: ClassVar[str] = "stock"
    ages: ClassVar[bool] = False
    expiry: terms.Expiry | Float[ArrayLike, ""] = 0.0

    def _checked(self) -> dict[str, Any]:
        if self.expiry != 0:
            raise InputError("A stock has no `expiry`. Remove it, or make the trade a forward.")
        if self.payment_lag or self.funding_spread is not None:
            raise InputError("A stock makes no payment. Remove `payment_lag` and `funding_spread`.")
        return {}

    def _payoff(self, today: TermResolver) -> Payoff:
        return Delivery(today.expiry_alone(), terms.array(0.0))
