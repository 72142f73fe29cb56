"""A contract's value as a pure function of arrays, whichever engine it has."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from elvjax.engines.engine import Contract, LocalVolEngine
from elvjax.engines.paths.constant import ConstantPath
from elvjax.engines.paths.runner import path_values, run_forward
from elvjax.engines.quadrature import terminal_law
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate

# A sampled value this many standard errors beyond a bound is still taken as noise.
NOISE = 6.0


def present_value(basket: BasketModel, contract: Contract, fitted: Any = None) -> Estimate:
    """Return the contract's value today and its standard error, both including the notional.

    The error is 0 if nothing was sampled. `fitted` saves repeating work: it is the result of the
    engine's `fit`, or for a `LocalVolEngine` the basket's local vol to the expiry or beyond.
    """
    if contract.stage == "live":
        return _live(basket, contract, fitted)
    settled = with_notional(Estimate(_settled(basket, contract), 0.0), contract)
    if contract.stage == "settled":
        return settled
    dates = contract.payoff.dates
    live = contract.payoff.years > 0
    safe = eqx.tree_at(lambda c: c.payoff.dates, contract, jnp.where(live, dates, 1.0))
    running = _live(basket, safe, fitted)
    return Estimate(jnp.where(live, running.value, settled.value), live * running.std_error)


def on_surface(surface: LocalVol, contract: Contract) -> Estimate:
    """Return a contract's value and standard error on a local vol, including the notional.

    The contract must be live, its engine a `LocalVolEngine`, and `surface` must reach its expiry.
    """
    engine = contract.engine()
    assert isinstance(engine, LocalVolEngine)
    return with_notional(engine.value_on(surface, contract), contract)


def with_notional(unit: Estimate, contract: Contract) -> Estimate:
    """Scale one unit's value and standard error by the contract's notional.

    If the payoff is never negative, a value below 0 by at most `contract.tolerance` plus six
    standard errors becomes 0. One further below is kept, for `as_price` to refuse.
    """
    value, error = unit
    is_noise = (value < 0) & (-value <= contract.tolerance + NOISE * error)
    value = jnp.where(is_noise & ~jnp.asarray(contract.payoff.can_be_negative()), 0.0, value)
    return Estimate(contract.notional * value, jnp.abs(contract.notional) * error)


def _live(basket: BasketModel, contract: Contract, fitted: Any) -> Estimate:
    """Return the value and standard error of an unexpired contract, including the notional.

    `fitted` is the result of the engine's `fit`, or the local vol for an engine that uses one. If
    it is None, the engine computes its own.
    """
    engine = contract.engine()
    if fitted is None:
        return with_notional(engine.value(basket, contract), contract)
    if engine.uses_local_vol:
        return on_surface(fitted, contract)
    return with_notional(engine.value_with(basket, contract, fitted), contract)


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
