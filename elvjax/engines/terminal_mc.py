"""The engine `mc`: Monte Carlo on the members' prices at one date."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from elvjax.engines.engine import Contract, Engine
from elvjax.engines.quanto import in_currency_paid
from elvjax.engines.rules import SampledObservation
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.kinks import robust_deviation
from elvjax.numerics.sampling import Estimate, estimate
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying


class TerminalMonteCarlo(Engine):
    """Draws the members from the kernel's copula and their own marginals, with no time steps."""

    name: ClassVar[str] = "mc"
    default_paths: ClassVar[int | None] = 131_072

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        has_events = payoff.barrier is not None or payoff.right is not None
        if has_events or not payoff.defines("at_expiry") or jnp.size(payoff.dates) > 1:
            return "it draws the members at expiry alone"
        return None

    def planned(self, model: Model, shares: Shares, basket: BasketModel, *_: Any) -> BasketModel:  # pyright: ignore
        return basket

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> Any:
        """Return the tilts by which volatile members' tails are sampled more often, or None."""
        return model.selection(shares).at_expiry(payoff.years).tilts()

    def dimensions(self, basket: BasketModel, *others: Any) -> int:  # pyright: ignore
        *_, tilts = others
        return basket.dimensions + (tilts is not None)

    def value(self, basket: BasketModel, contract: Contract) -> Estimate:
        """Return one unit's present value and standard error, from draws of prices at expiry."""
        payoff, underlying, years = contract.payoff, contract.underlying, contract.payoff.years
        basket = in_currency_paid(basket, years)
        draw, amounts = basket.member_sampler(years, contract.setup), basket.amounts(years)

        def level(ratios: Array) -> Array:
            if underlying.kind == "basket":
                return (ratios * amounts[None, :]).sum(axis=1)
            return underlying.level(ratios.T * (basket.spots * basket.growth(years))[:, None])

        def payments(normals: Array) -> Array:
            ratios, weights = draw(normals)
            levels = level(ratios)
            # Tilted paths lie far out, and would widen the kernel that smooths a kink.
            plain = levels if contract.setup is None else levels * jnp.minimum(weights, 1.0)
            date = SampledObservation(0, levels, robust_deviation(plain))
            cash, state = payoff.on_date(date, payoff.state_today())
            return weights * (cash + payoff.at_expiry(date, state))

        assert contract.sampler is not None
        mean, discount = estimate(payments, contract.sampler), basket.curve.discount(years)
        return Estimate(discount * mean.value, discount * mean.std_error)
