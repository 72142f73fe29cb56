"""Shares and forwards, with which a book is hedged."""

import math
from typing import Any, ClassVar

from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.model.basket_model import BasketModel
from elvjax.products import terms
from elvjax.products.product import Method, Payoff, Product, Today, contract_terms


class Delivery(Payoff):
    """The basket for a price. Its forward settles the value, so every engine agrees."""

    methods: ClassVar[tuple[Method, ...]] = ("quadrature", "mc", "pde", "local-vol-mc")
    strike: Float[Array, ""]

    def is_known(self) -> bool:
        return True

    def least(self) -> Float[ArrayLike, ""]:
        return -math.inf

    def settled(self, basket: BasketModel) -> Float[Array, ""]:
        return basket.forward(self.years) - self.strike


@contract_terms
class Forward(Product):
    """Pays the basket less `strike` at expiry."""

    product: ClassVar[str] = "forward"
    strike: terms.Level

    def _checked(self) -> dict[str, Any]:
        return {"strike": terms.level("strike", self.strike)}

    def _payoff(self, today: Today) -> Payoff:
        return Delivery(today.expiry_alone(), today.level("strike", self.strike))


@contract_terms
class Stock(Product):
    """The basket itself, held today."""

    product: ClassVar[str] = "stock"
    expiry: terms.Expiry | Float[ArrayLike, ""] = 0.0

    def _checked(self) -> dict[str, Any]:
        if terms.moment("expiry", self.expiry) != 0:
            raise InputError("A stock has no `expiry`. Remove it, or make the trade a forward.")
        return {}

    def _payoff(self, today: Today) -> Payoff:
        return Delivery(today.expiry_alone(), terms.array(0.0))
