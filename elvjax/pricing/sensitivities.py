"""The derivatives of a contract's value, each kind of contract in one compiled program."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate
from elvjax.pricing.contract import Contract
from elvjax.pricing.engines import present_value


class Inputs(NamedTuple):
    """What a value is differentiated in. `marginals` and `kernels` are None unless needed."""

    spots: Float[Array, " holding"]
    rate_shift: Float[Array, ""]
    elapsed: Float[Array, ""]
    marginals: Any
    kernels: Any


class Derivatives(NamedTuple):
    """`curvature` is the Hessian in the spots, its diagonal, or None."""

    result: Estimate
    slopes: Inputs
    curvature: Float[Array, "holding ..."] | None


@functools.partial(jax.jit, static_argnames=("to_model", "curvature"))
def derivatives(
    basket: BasketModel, contract: Contract, to_model: bool, curvature: str | None
) -> Derivatives:
    """One reverse pass; with `curvature` ("diagonal" or "full"), one forward over it per name."""
    parts = (basket.surface, basket.kernels) if to_model else (None, None)
    start = Inputs(basket.spots, jnp.zeros(()), jnp.zeros(()), *parts)

    def first_order(spots: Array) -> tuple[Array, tuple[Estimate, Inputs]]:
        differentiate = jax.grad(functools.partial(_value, basket, contract), has_aux=True)
        slopes, result = differentiate(start._replace(spots=spots))
        return slopes.spots, (result, slopes)

    if curvature is None:
        return Derivatives(*first_order(basket.spots)[1], None)

    # Each name's pass yields the first order too, so that none is compiled for it alone.
    def bend(name: Array) -> tuple[tuple[Estimate, Inputs], Array]:
        direction = (jnp.arange(len(basket.spots)) == name).astype(float)
        _, row, first = jax.jvp(first_order, (basket.spots,), (direction,), has_aux=True)
        return first, row if curvature == "full" else row[name]

    def each(first: tuple[Estimate, Inputs], name: Array) -> tuple[tuple[Estimate, Inputs], Array]:
        nothing = jnp.zeros(basket.spots.shape if curvature == "full" else ())
        return jax.lax.cond(basket.shares[name] != 0, bend, lambda _: (first, nothing), name)

    blank = Estimate(jnp.zeros(()), jnp.zeros(())), jax.tree.map(jnp.zeros_like, start)
    first, rows = jax.lax.scan(each, blank, jnp.arange(len(basket.spots)))
    return Derivatives(*first, rows)


def _value(basket: BasketModel, contract: Contract, inputs: Inputs) -> tuple[Array, Estimate]:
    rates = basket.curve.rates + inputs.rate_shift
    basket = eqx.tree_at(lambda b: (b.spots, b.curve.rates), basket, (inputs.spots, rates))
    if inputs.marginals is not None:
        parts = inputs.marginals, inputs.kernels
        basket = eqx.tree_at(lambda b: (b.surface, b.kernels), basket, parts)
    dates = contract.payoff.dates
    dates = jnp.where(dates > 0, dates - inputs.elapsed, 0.0)
    result = present_value(basket, eqx.tree_at(lambda c: c.payoff.dates, contract, dates))
    return result.value, result
