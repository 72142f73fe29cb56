"""The derivatives of a contract's value.

Through a local-vol surface the chain rule is taken in three compiled programs. The two that
concern the surface cost most to compile, and so they serve every kind of product.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.localvol.dupire import build_surface
from elvjax.localvol.surface import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.precision import is_traced
from elvjax.numerics.sampling import Estimate
from elvjax.pricing.contract import Contract
from elvjax.pricing.engines import on_surface, present_value


class Inputs(NamedTuple):
    """What a value is differentiated in. `parts` are the marginals and kernels, if needed."""

    spots: Float[Array, " holding"]
    rate_shift: Float[Array, ""]
    parts: Any


class FirstOrder(NamedTuple):
    """A value, its slopes, its decay per year, and the surface if one was built apart."""

    result: Estimate
    slopes: Inputs
    decay: Float[Array, ""]
    surface: LocalVol | None


def first_order(basket: BasketModel, contract: Contract, to_model: bool) -> FirstOrder:
    """One reverse pass. `to_model` carries it on to the marginals and kernels."""
    if not (contract.needs_surface and contract.stage == "live"):
        return _direct(basket, contract, to_model)
    surface, pullback = _surface_and_pullback(basket, contract.payoff.years, to_model)
    (to_surface, decay), result = _slopes_on_surface(surface, contract)
    return FirstOrder(result, _pull_back(pullback, to_surface), decay, surface)


def second_order(
    basket: BasketModel, contract: Contract, to_model: bool, held: list[int], full: bool
) -> tuple[FirstOrder, Any]:
    """The first order, and the Hessian in the `held` spots: all of it, or else its diagonal.

    A forward pass over the reverse one gives a row at a time, so a diagonal takes linear memory.
    """

    def deltas(spots: Array) -> tuple[Array, FirstOrder]:
        moved = eqx.tree_at(lambda basket: basket.spots, basket, spots)
        first = first_order(moved, contract, to_model)
        return first.slopes.spots, first

    def bend(place: Any) -> tuple[FirstOrder, Any]:
        direction = 1.0 * (place == np.arange(len(basket.spots)))
        _, row, first = jax.jvp(deltas, (basket.spots,), (direction,), has_aux=True)
        row = row if is_traced(row) else np.asarray(row)
        return first, row[np.array(held)] if full else row[place]

    if is_traced(basket, contract):
        rows = jax.lax.map(lambda place: bend(place)[1], np.array(held))
        return first_order(basket, contract, to_model), rows
    first, last_row = bend(held[-1])
    return first, np.array([*(bend(place)[1] for place in held[:-1]), last_row])


@functools.partial(jax.jit, static_argnames="to_model")
def _direct(basket: BasketModel, contract: Contract, to_model: bool) -> FirstOrder:
    def value(inputs: Inputs, elapsed: Array) -> tuple[Array, Estimate]:
        result = present_value(_moved(basket, inputs), _aged(contract, elapsed))
        return result.value, result

    (slopes, decay), result = jax.grad(value, (0, 1), has_aux=True)(_start(basket, to_model), 0.0)
    return FirstOrder(result, slopes, decay, None)


@functools.partial(jax.jit, static_argnames="to_model")
def _surface_and_pullback(basket: BasketModel, years: Array, to_model: bool) -> Any:
    start = _start(basket, to_model)
    return jax.vjp(lambda inputs: build_surface(_moved(basket, inputs), years), start)


@jax.jit
def _slopes_on_surface(surface: LocalVol, contract: Contract) -> Any:
    def value(surface: LocalVol, elapsed: Array) -> tuple[Array, Estimate]:
        result = on_surface(surface, _aged(contract, elapsed))
        return result.value, result

    return jax.grad(value, (0, 1), has_aux=True)(surface, 0.0)


@jax.jit
def _pull_back(pullback: Any, to_surface: LocalVol) -> Inputs:
    return pullback(to_surface)[0]


def _start(basket: BasketModel, to_model: bool) -> Inputs:
    return Inputs(
        basket.spots, jnp.zeros(()), (basket.surface, basket.kernels) if to_model else None
    )


def _moved(basket: BasketModel, inputs: Inputs) -> BasketModel:
    rates = basket.curve.rates + inputs.rate_shift
    basket = eqx.tree_at(lambda b: (b.spots, b.curve.rates), basket, (inputs.spots, rates))
    if inputs.parts is None:
        return basket
    return eqx.tree_at(lambda b: (b.surface, b.kernels), basket, inputs.parts)


def _aged(contract: Contract, elapsed: Array) -> Contract:
    """The contract when some years have passed. What falls today stays today."""
    dates = contract.payoff.dates
    return eqx.tree_at(lambda c: c.payoff.dates, contract, jnp.where(dates > 0, dates - elapsed, 0))
