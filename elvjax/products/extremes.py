"""European options on the best or the worst of the members."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.errors import InputError, listing
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.kinks import largest, ramp
from elvjax.products import terms
from elvjax.products.product import Method, Option, Payoff, Today, contract_terms, side


class OnExtreme(Payoff):
    """An option on the largest (`up` is 1) or smallest (-1) of the legs times their `scales`."""

    methods: ClassVar[tuple[Method, ...]] = ("quadrature", "mc")
    strike: Float[Array, ""]
    side: Float[Array, ""]
    up: Float[Array, ""]
    scales: Float[Array, " leg"]

    def by_quadrature(self, basket: BasketModel) -> Float[Array, ""]:
        return basket.extreme(self.years, self.scales, self.strike, self.up > 0, self.side > 0)

    def on_members(
        self, basket: BasketModel, values: Float[Array, "path leg"]
    ) -> Float[Array, " path"]:
        # The first leg is always held.
        legs = (values * self.scales * self.up).T
        most = largest(legs[0], legs[1:], jnp.abs(jnp.sign(basket.shares[1:])))
        return ramp(self.side * (self.up * most - self.strike))

    def settled(self, basket: BasketModel) -> Float[Array, ""]:
        return self.on_members(basket, (basket.shares * basket.spots)[None])[0]


class OnSignedExtreme(OnExtreme):
    """The same with a short leg, which the quadrature does not take."""

    methods: ClassVar[tuple[Method, ...]] = ("mc",)


@contract_terms
class _ExtremeOption(Option):
    up: ClassVar[float]
    on: Literal["value", "performance"] | str = "value"
    initial: Mapping[str, float] | str | None = None

    def _checked(self) -> dict[str, Any]:
        on = terms.choice("on", self.on, ("value", "performance"))
        initial = None if self.initial is None else terms.by_ticker(self.initial, "initial")
        held = {ticker for ticker, count in terms.by_ticker(self.basket).items() if count}
        if initial is not None and on != "performance":
            raise InputError('`initial` levels need on = "performance". Add it, or remove them.')
        if initial is not None and (set(initial) != held or min(initial.values()) <= 0):
            raise InputError(
                f"Give `initial` a positive level for each of {listing(sorted(held))}."
            )
        return super()._checked() | {"on": on, "initial": initial}

    def _payoff(self, today: Today) -> Payoff:
        if today.holds_index:
            raise InputError(f"A {self.product} is on members, not on an index. Name the stocks.")
        held = np.array([ticker is not None for ticker in today.holdings()])
        if self.on == "value":
            scales = np.ones(len(held))
        elif isinstance(self.initial, Mapping):
            initial = [self.initial[ticker] if ticker else 0.0 for ticker in today.holdings()]
            scales = 1 / (today.shares * np.array(initial) + ~held)
        else:
            scales = 1 / (today.values + ~held)
        underlying = self.up * (self.up * today.values * scales)[held].max()
        strike = today.level("strike", self.strike, underlying)
        short = self.on == "value" and min(terms.by_ticker(self.basket).values()) < 0
        return (OnSignedExtreme if short else OnExtreme)(
            today.expiry_alone(), strike, side(self.type), terms.array(self.up), terms.array(scales)
        )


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
