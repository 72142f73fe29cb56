"""Derivatives of a contract's value in its basket's spots, rate, marginals and kernels.

They pass through the stages that give the price: the engine's chain, and then the cash flows.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from elvjax.engines.engine import Contract
from elvjax.engines.valuation import CASH_FLOWS, Valuation, chain_of, tabulated
from elvjax.model.basket_model import BasketModel
from elvjax.model.distribution import distribution
from elvjax.numerics.sampling import Estimate
from elvjax.programs.program import derivative_along
from elvjax.programs.stage import Motion, Part
from elvjax.programs.tracing import on_host

Spots = Float[ArrayLike, " holding"]
# Which of a sampler's replicates to draw, or None for all of them or where nothing is sampled.
Batch = Bool[ArrayLike, " replicate"] | None


class Gradient(NamedTuple):
    """A value's derivatives, each None where it is not taken.

    They are in the basket's `spots`, zero `rates` and `distribution`, in the years `elapsed`, and
    in the engine's `tables`. `spread` is the trade's funding spread, `fx` pairs the exchange rates'
    vols and correlations, and `yields` those up to the last expiry and after it.
    """

    spots: Any = None
    rates: Any = None
    distribution: Any = None
    elapsed: Any = None
    tables: Any = None
    spread: Any = None
    fx: Any = None
    yields: Any = None


@dataclasses.dataclass(frozen=True)
class _Factors:
    """The `Part` of a basket, or of a `Valuation`, that a `Gradient` is taken in."""

    spots: bool = False
    rates: bool = False
    distribution: bool = False
    tables: Part | None = None
    yields: bool = False

    def __call__(self, x: BasketModel | Valuation) -> Gradient:
        basket, contract, elapsed = x if isinstance(x, Valuation) else (x, None, None)
        # These reach the cash flows alone, and come with the rates.
        settlement, quanto = (
            (contract.settlement, basket.quanto) if contract and self.rates else (None,) * 2
        )
        return Gradient(
            basket.spots if self.spots else None,
            basket.curve.rates if self.rates else None,
            distribution(basket) if self.distribution else None,
            elapsed,
            self.tables(contract.tables) if self.tables and contract else None,
            settlement and settlement.spread,
            quanto and (quanto.fx_vols, quanto.fx_correlations),
            (basket.yields, basket.tail_yields) if self.yields and contract else None,
        )


class Derivatives:
    """One contract with its tables built, and the passes that differentiate its value.

    Gradients reach the marginals and kernels only if `to_model`, and the yields only if
    `to_yields`. `name` stands for the basket in
    warnings.
    """

    def __init__(
        self,
        basket: BasketModel,
        contract: Contract,
        name: str,
        to_model: bool,
        to_yields: bool = False,
    ) -> None:
        self._inputs = basket, contract, name
        self._chain = chain = chain_of(basket, contract)
        self._follows = chain is not None and not contract.engine().holds_tables(basket)
        self._start = _Factors(self._follows, self._follows, to_model)
        tables = chain.output if chain and (self._follows or to_model) else None
        self._last = _Factors(True, True, to_model and chain is None, tables, to_yields)
        if chain and tables:
            chain.prepare_backward(self._start)
        self._valuation = tabulated(basket, contract, chain, name)

    def price(self) -> Estimate:
        return CASH_FLOWS.forward(self._valuation, ())

    def at_tables(self, batch: Batch = None) -> tuple[Estimate, Gradient]:
        """Return the value and its gradient in what the cash flows read, by one reverse pass."""
        valuation = self._on(batch)._replace(elapsed=np.zeros(()))
        seed = Estimate(np.ones(()), np.zeros(()))
        return on_host(CASH_FLOWS.value_and_backward(valuation, (), self._last, seed))

    def way_back(self, rough: bool = False) -> Part:
        """Return the function that carries a result of `at_tables` back to the basket.

        A `rough` one is cheaper, and good to the one digit that a standard error needs.
        """
        chain = self._chain
        if chain is None or self._last.tables is None:
            return lambda gradient: gradient
        if rough:
            chain = self._valuation.contract.engine().rough_chain(chain)
            chain.prepare_backward(self._start)

        def carried(gradient: Gradient) -> Gradient:
            more = on_host(chain.backward(self._start, gradient.tables))
            both = zip(gradient._replace(tables=None), more, strict=True)
            return Gradient(*(a if b is None else b if a is None else a + b for a, b in both))

        return carried

    def first_order(self, batch: Batch = None) -> Gradient:
        return self.way_back()(self.at_tables(batch)[1])

    def motion(self, direction: Spots, is_alone: bool) -> Motion:
        """Return how the cash flows' inputs move as the spots move along `direction`.

        The spots reach the tables only as weights, so not at all if one holding `is_alone`.
        """
        first, second = Gradient(direction), Gradient(0 * direction)
        if self._chain is None or not self._follows or is_alone:
            return first, second
        slope, bend = self._chain.second_order(_Factors(spots=True), (first, second))
        return first._replace(tables=slope), second._replace(tables=bend)

    def gamma(self, motion: Motion, batch: Batch = None) -> Float[ArrayLike, ""]:
        """Return the value's second derivative along a `motion`, by forward mode twice."""
        valuation = self._on(batch)
        held = dataclasses.replace(valuation.basket, holds_factor=True)
        part = _Factors(spots=True, tables=None if motion[0].tables is None else self._last.tables)
        return CASH_FLOWS.second_order(valuation._replace(basket=held), (), part, motion)[1].value

    def change_of_deltas(self, direction: Spots, batch: Batch = None) -> Spots:
        """Return the derivative of every delta along `direction`, by forward over reverse mode."""
        basket, contract, name = self._inputs

        def deltas(spots: Any) -> Spots:
            moved: dict[str, Any] = {"spots": spots, "holds_factor": True}
            if self._follows:
                other = Derivatives(dataclasses.replace(basket, **moved), contract, name, False)
                return other.first_order(batch).spots
            other, held = copy.copy(self), dataclasses.replace(self._valuation.basket, **moved)
            other._valuation, other._last = self._valuation._replace(basket=held), _Factors(True)
            return other.at_tables(batch)[1].spots

        return derivative_along(deltas, basket.spots, direction)

    def _on(self, batch: Batch) -> Valuation:
        valuation, contract = self._valuation, self._valuation.contract
        if batch is None or contract.sampler is None:
            return valuation
        sampler = dataclasses.replace(contract.sampler, active=batch)
        return valuation._replace(contract=dataclasses.replace(contract, sampler=sampler))
