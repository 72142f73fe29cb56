"""A contract's value as a pure function of arrays, whichever engine it has.

The engine's chain of stages makes its tables, and then one last stage, `CASH_FLOWS`, values the
contract on them. That is the only stage that is compiled for each kind of product.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.basket.legs import SOME_LEGS
from elvjax.engines.engine import Contract
from elvjax.engines.paths.constant import ConstantPath
from elvjax.engines.paths.runner import path_values, run_forward
from elvjax.engines.quadrature import Quadrature, terminal_law
from elvjax.market.curve import RateCurve
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate
from elvjax.programs.stage import Chain, Stage
from elvjax.programs.tracing import array_library

# A sampled value this many standard errors beyond a bound is still taken as noise.
NOISE = 6.0


class Valuation(NamedTuple):
    """What `CASH_FLOWS` takes: a contract with its tables, and for theta the years `elapsed`."""

    basket: BasketModel
    contract: Contract
    elapsed: Float[ArrayLike, ""] | None = None


def present_value(basket: BasketModel, contract: Contract, name: str = "the basket") -> Estimate:
    """Return the contract's value today and its standard error, both including the notional.

    The error is 0 if nothing was sampled. `name` is how a warning refers to the basket.
    """
    return CASH_FLOWS.forward(tabulated(basket, contract, chain_of(basket, contract), name), ())


def chain_of(basket: BasketModel, contract: Contract) -> Chain | None:
    """Return the engine's chain of stages, or None if it has none or nothing is left to model."""
    if contract.status == "settled":
        return None
    return contract.engine().chain(basket, _unexpired(contract))


def tabulated(basket: BasketModel, contract: Contract, chain: Chain | None, name: str) -> Valuation:
    """Run the contract's chain forward, let its engine check the tables, and add them to it."""
    if chain is None:
        return Valuation(basket, contract)
    live = _unexpired(contract)
    ready = contract.engine().with_tables(live.funded(basket), live, chain, name)
    if contract.status == "live":
        return Valuation(basket.without_distribution(), ready)
    return Valuation(basket, dataclasses.replace(ready, payoff=contract.payoff))


def _cash_flows(valuation: Valuation) -> Estimate:
    basket, contract, elapsed = valuation
    if elapsed is not None:
        # What falls today stays today.
        dates = jnp.asarray(contract.payoff.dates)
        contract = _with_dates(contract, jnp.where(dates > 0, dates - elapsed, 0))
        basket = basket.aged(elapsed)

    def total(unit: Estimate) -> Estimate:
        return with_notional(with_due(unit, contract, basket.curve, elapsed), contract)

    def settled_total() -> Estimate:
        return total(Estimate(_settled(contract.funded(basket), contract), 0.0))

    if contract.status == "settled":
        return settled_total()
    unexpired = _unexpired(contract)
    live = total(contract.engine().value(unexpired.funded(basket), unexpired))
    if contract.status == "live":
        return live
    settled = settled_total()
    is_live = contract.payoff.years > 0
    return Estimate(jnp.where(is_live, live.value, settled.value), is_live * live.std_error)


def _is_light(valuation: Valuation) -> bool:
    """Whether the valuation is by a closed form, on a basket that is quick to price."""
    basket, contract, _ = valuation
    is_quick = basket.is_light() or (contract.underlying.is_extreme and basket.kernels.factors == 1)
    return contract.engine is Quadrature and is_quick and basket.leg_count <= SOME_LEGS


CASH_FLOWS = Stage("the cash flows", _cash_flows, is_light=_is_light)


def with_due(unit: Estimate, contract: Contract, rates: RateCurve, elapsed: Any = None) -> Estimate:
    """Add to one unit's value its payments that are fixed and not yet made."""
    if contract.settlement is None:
        return unit
    due = contract.settlement.due_value(rates, 0.0 if elapsed is None else elapsed)
    return unit._replace(value=unit.value + due)


def with_notional(unit: Estimate, contract: Contract) -> Estimate:
    """Scale one unit's value and standard error by the contract's notional, and floor it.

    A batch of the paths is not floored, since that would bias the batches' mean.
    """
    result = Estimate(contract.notional * unit.value, jnp.abs(contract.notional) * unit.std_error)
    is_batch = contract.sampler is not None and contract.sampler.active is not None
    return result if is_batch else floored(result, contract)


def floored(result: Estimate, contract: Contract) -> Estimate:
    """Return 0 for a unit that is never negative, and that only noise has put below 0.

    Noise is `contract.tolerance` plus six standard errors. A value further below is kept, for
    `as_price` to refuse.
    """
    (value, error), notional = result, contract.notional
    xp = array_library(result, notional, contract.tolerance, contract.payoff)
    is_noise = (value * notional < 0) & (
        abs(value) <= abs(notional) * contract.tolerance + NOISE * error
    )
    is_noise &= xp.logical_not(contract.payoff.can_be_negative())
    return Estimate(xp.where(is_noise, 0.0, value), error)


def _unexpired(contract: Contract) -> Contract:
    """Return the contract, with dates that an engine can step to if a traced expiry is today."""
    if contract.status == "live":
        return contract
    is_live = contract.payoff.years > 0
    safe = _with_dates(contract, jnp.where(is_live, contract.payoff.dates, 1.0))
    return dataclasses.replace(safe, horizon=jnp.where(is_live, contract.horizon, 1.0))


def _with_dates(contract: Contract, dates: Any) -> Contract:
    return eqx.tree_at(lambda one: one.payoff.dates, contract, dates)


def _settled(basket: BasketModel, contract: Contract) -> Array:
    """Return one unit's discounted payment, if it expires today or its payment is known."""
    payoff = contract.payoff
    if payoff.is_known() and payoff.defines("closed_form"):
        payment = payoff.closed_form(terminal_law(basket, contract))
    else:
        path = ConstantPath.of(basket, contract.underlying, jnp.size(payoff.dates))
        # On the day of expiry nothing is left to exercise early.
        values = path_values(payoff, path) if payoff.right is None else run_forward(payoff, path)[0]
        payment = values[0]
    return basket.curve.discount(payoff.years) * payment
