"""The protocol of an engine, and the contract that it is given to value."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, TypeVar

import equinox as eqx
from jaxtyping import ArrayLike, Float

from elvjax.engines.settlement import Settlement
from elvjax.localvol.dupire import local_vol_chain
from elvjax.localvol.option_values import roughly_priced
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.table import LocalVol
from elvjax.market.forward_curve import ForwardCurve
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.sampling import Estimate, Sampler
from elvjax.products import terms
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying
from elvjax.programs.module import Module
from elvjax.programs.stage import Chain

# The standard error, as a share of the vol, beyond which a smile is no basis for a price.
ROUGHEST = 3e-3

Priced = TypeVar("Priced", BasketModel, ForwardCurve)


class Engine(abc.ABC):
    """A numerical method that values payoffs. `name` is what a user gives as `method`.

    An engine that samples has `default_paths`. `value` is a pure function of arrays. `refusal`,
    `prepare` and `dimensions` run before it, and fix the shapes that it will be compiled for.
    """

    name: ClassVar[str]
    default_paths: ClassVar[int | None] = None
    uses_local_vol: ClassVar[bool] = False
    has_vol_factor: ClassVar[bool] = False
    # Whether a sampled value is the mean of what each batch of its replicates would give.
    is_plain_mean: ClassVar[bool] = True

    @abc.abstractmethod
    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        """Return the reason why the engine cannot value the payoff, or None if it can.

        The reason is a clause for an error message, such as "it draws the members at expiry alone".
        """

    @abc.abstractmethod
    def value(self, basket: BasketModel, contract: "Contract") -> Estimate:
        """Return the present value of one unit of notional, and its standard error.

        The error is 0 for an engine that does not sample. One that has a `chain` reads the
        contract's `tables`, and its `basket` has only holdings and forwards.
        """

    def dimensions(
        self,
        basket: BasketModel,
        payoff: Payoff,
        paths: int,
        resolution: float,
        stochastic_vol: StochasticLocalVol | None,
        setup: Any,
    ) -> int:
        """Return the number of random normals that one path needs.

        `setup` is the result of `prepare`. An engine that samples must override this, which
        otherwise raises NotImplementedError.
        """
        raise NotImplementedError

    def defers(self, basket: BasketModel) -> bool:
        """Return whether `auto` should prefer a later engine, though this one can be asked for."""
        return False

    def planned(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> BasketModel:
        """Return the `basket` with the pricer that its Europeans need, if the engine reads them."""
        return model.basket(shares, payoff.years) if underlying.kind == "basket" else basket

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> Any:
        """Return any data that `value` will need and that must be worked out before compiling.

        The result is a pytree, None by default, and reaches `value` as `contract.setup`.
        """
        return None

    def completed(
        self, model: Model, shares: Shares, basket: BasketModel, contract: "Contract"
    ) -> "Contract":
        """Return the contract with any settings that depend on its options, before it has paths."""
        return contract

    def chain(self, basket: BasketModel, contract: "Contract") -> Chain | None:
        """Return the stages that make the engine's tables, or None if it has none.

        They start from a copy of the basket that has its marginals and kernels.
        """
        return None

    def rough_chain(self, chain: Chain) -> Chain:
        """Return the chain with a cheaper way back, which is good enough for a standard error."""
        return chain

    def with_tables(
        self, basket: BasketModel, contract: "Contract", chain: Chain, name: str
    ) -> "Contract":
        """Return the contract with the chain's last result as its `tables`.

        An engine may refuse poor tables here, or warn of them. `name` stands for the basket.
        """
        return dataclasses.replace(contract, tables=chain.results[-1])

    def holds_tables(self, basket: BasketModel) -> bool:
        """Return whether the tables stay as they are when the spots or the rate move."""
        return True


class LocalVolEngine(Engine):
    """An engine that needs only the basket's local volatility, which trades can then share."""

    uses_local_vol: ClassVar[bool] = True

    @abc.abstractmethod
    def value_on(self, local_vol: LocalVol, contract: "Contract") -> Estimate:
        """Return one unit's present value and standard error on the basket's local vol.

        `local_vol` must reach the contract's expiry or beyond.
        """

    def planned(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> BasketModel:
        return model.selection(shares).for_local_vol(payoff.years)

    def chain(self, basket: BasketModel, contract: "Contract") -> Chain:
        return local_vol_chain(basket, contract.horizon)

    def rough_chain(self, chain: Chain) -> Chain:
        return chain.backward_as(roughly_priced(chain.start), *chain.links)

    def with_tables(
        self, basket: BasketModel, contract: "Contract", chain: Chain, name: str
    ) -> "Contract":
        chain.results[-1].warn_of_repairs(name, contract.payoff.years)
        return super().with_tables(basket, contract, chain, name)

    def holds_tables(self, basket: BasketModel) -> bool:
        """Return true for one stock, since the spots reach a local vol only as weights."""
        return basket.leg_count == 1

    def value(self, basket: BasketModel, contract: "Contract") -> Estimate:
        return self.value_on(
            contract.tables.with_forwards(basket.shares, basket.forwards), contract
        )

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        if underlying.kind != "basket":
            return "it follows the basket's level, and not the members"
        if payoff.barrier is not None and payoff.barrier.interval is not None:
            return "it watches a barrier on dates or continuously, and not at an interval"
        if terms.is_above(basket.plan.errors_at(basket.plan.money)[0], ROUGHEST):
            return "its local vol needs this basket's smile, which only sampling gets right"
        return None

    def defers(self, basket: BasketModel) -> bool:
        """A given matrix says how the members move at all times, which their own paths keep.

        They also follow each member's quanto drift, which a basket's level has only on average.
        """
        return basket.has_matrix or (basket.quanto is not None and basket.leg_count > 1)


class Contract(Module):
    """A trade as an engine sees it: a payoff of arrays, its underlying, and how to price it.

    Levels such as "110%" have become numbers, so they stay fixed when a Greek moves the spots.
    `status` is "live" as a rule, "settled" if today's spots already decide the payment, and
    "either" if a traced expiry hides which. `setup` comes from the engine's `prepare`. `tolerance`
    is how far below 0 the engine's own error may leave the value of one worthless unit. `bounds`
    are the least and the most that a unit can be worth in any model. `vol_factor` is None for an
    engine that has none. `tables` are those of the engine's `chain`, and reach to the `horizon`,
    which a book puts beyond the expiry so that its trades can share them. `settlement` is None
    for a trade that pays at once on the model's curve. Otherwise the curve of the basket that an
    engine values it on discounts as the trade does.
    """

    payoff: Payoff
    underlying: Underlying
    notional: Float[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]
    bounds: Float[ArrayLike, " 2"]
    settlement: Settlement | None
    sampler: Sampler | None
    stochastic_vol: StochasticLocalVol | None
    vol_factor: Float[ArrayLike, ""] | None
    setup: Any
    horizon: Float[ArrayLike, ""]
    tables: Any
    engine: type[Engine] = eqx.field(static=True)
    status: Literal["live", "settled", "either"] = eqx.field(static=True)
    resolution: float = eqx.field(static=True)

    @property
    def method(self) -> str:
        return self.engine.name

    def funded(self, prices: Priced) -> Priced:
        """Return a basket or its forwards with the trade's own curve."""
        if self.settlement is None:
            return prices
        curve = self.settlement.curve(prices.curve, self.payoff.dates)
        return dataclasses.replace(prices, curve=curve)

    @property
    def needs_local_vol(self) -> bool:
        """Whether the basket's local vol can be built first, and the contract then valued on it."""
        return self.engine.uses_local_vol and self.status == "live"
