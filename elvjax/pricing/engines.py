"""A contract's value as a pure function of arrays, by each engine."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from elvjax.localvol.dupire import build_surface
from elvjax.localvol.paths import path_average
from elvjax.localvol.surface import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate, estimate
from elvjax.pricing.contract import Contract
from elvjax.products.grid import Grid


def present_value(
    basket: BasketModel, contract: Contract, surface: LocalVol | None = None
) -> Estimate:
    """The value, and a standard error that is 0 if nothing was sampled.

    `surface` is the basket's own, if it has been built already to the expiry or beyond.
    """
    payoff = contract.payoff
    if contract.stage == "live":
        value, error = _live(basket, contract, surface)
    else:
        value, error = basket.curve.discount(payoff.years) * payoff.settled(basket), jnp.zeros(())
    if contract.stage == "either":
        live = payoff.years > 0
        safe = eqx.tree_at(lambda c: c.payoff.dates, contract, jnp.where(live, payoff.dates, 1.0))
        running = _live(basket, safe, surface)
        value, error = jnp.where(live, running.value, value), live * running.std_error
    return Estimate(contract.notional * value, jnp.abs(contract.notional) * error)


def _live(basket: BasketModel, contract: Contract, surface: LocalVol | None) -> Estimate:
    payoff, sampler, years = contract.payoff, contract.sampler, contract.payoff.years
    if contract.method == "quadrature":
        return Estimate(basket.curve.discount(years) * payoff.by_quadrature(basket), jnp.zeros(()))
    if contract.method == "mc":
        assert sampler is not None
        draw, amounts = basket.member_sampler(years), basket.amounts(years)

        def payments(normals: Array) -> Array:
            ratios, weights = draw(normals)
            return weights * payoff.on_members(basket, ratios * amounts)

        discount = basket.curve.discount(years)
        return jax.tree.map(lambda part: discount * part, estimate(payments, sampler))
    if surface is None:
        surface = build_surface(basket, years)
    if contract.method == "pde":
        grid = Grid(surface, contract.stochastic_vol, contract.resolution)
        return Estimate(payoff.on_grid(grid), jnp.zeros(()))
    assert sampler is not None
    return path_average(
        surface, payoff.dates, payoff.on_walk, payoff.control, sampler, contract.stochastic_vol
    )
