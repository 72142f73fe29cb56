"""Derivatives of a contract's value in its basket's spots, rate, marginals and kernels.

An engine may price from tables that are dear to build: a local-vol surface, or paths fitted to an
index. The chain rule is then taken across separate compiled programs. Those that concern a surface
cost most to compile, and serve every kind of product.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.engines.engine import Contract, Engine
from elvjax.engines.valuation import on_surface, present_value
from elvjax.localvol.dupire import build_local_vol
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate
from elvjax.programs.program import program
from elvjax.programs.threads import in_threads
from elvjax.programs.tracing import is_traced

Spots = Float[ArrayLike, " holding"]


class RiskFactors(NamedTuple):
    """The numbers that a value is differentiated in, or its gradient in them.

    `rate` is a parallel shift of the zero curve. `distribution` is the pair of the marginals and
    the kernels, or None where they are held.
    """

    spots: Spots
    rate: Float[ArrayLike, ""]
    distribution: Any


class FirstStage(NamedTuple):
    """The surface or the fitted paths that an engine prices from, or None if it has no such tables.

    `pull_back` takes a gradient in fitted paths to one in the marginals and kernels.
    """

    tables: Any
    to_model: bool = False
    pull_back: Callable[[Any], Any] | None = None


class FirstOrder(NamedTuple):
    """A value, its gradient, and its change per year that passes."""

    result: Estimate
    gradient: RiskFactors
    decay: Float[ArrayLike, ""]


def distribution(of: Any) -> tuple[Any, Any]:
    """The marginals and the kernels of a model or a basket: all that quoted vols can move."""
    return of.surface, of.kernels


def first_stage(basket: BasketModel, contract: Contract, to_model: bool = False) -> FirstStage:
    """Build what an engine prices from: a local-vol surface, fitted paths, or nothing.

    With `to_model`, gradients will go on to the marginals and kernels, so a fit is recorded for
    reverse mode.
    """
    if contract.needs_surface:
        return FirstStage(_surface(basket, contract.payoff.years), to_model)
    if contract.stage != "live":
        return FirstStage(None, to_model)
    if not to_model or contract.engine.fit is Engine.fit:
        return FirstStage(contract.engine().fit(basket, contract), to_model)

    def fit(moved: tuple[Any, Any]) -> tuple[Any, Any]:
        tables = contract.engine().fit(eqx.tree_at(distribution, basket, moved), contract)
        return eqx.partition(tables, eqx.is_inexact_array)

    numbers, pull_back, others = jax.vjp(fit, distribution(basket), has_aux=True)
    return FirstStage(eqx.combine(numbers, others), to_model, pull_back)


def first_order(basket: BasketModel, stage: FirstStage, contract: Contract) -> FirstOrder:
    """The value and all its first derivatives, by one reverse pass."""
    if contract.needs_surface:
        (to_surface, decay), result = _gradient_on_surface(stage.tables, contract)
        gradient = _through_surface(basket, contract.payoff.years, to_surface, stage.to_model)
        return FirstOrder(result, gradient, decay)
    first, to_tables = _gradient_by_halves(basket, stage.tables, contract, stage.to_model)
    if stage.pull_back is None:
        return first
    total = _sum(first.gradient.distribution, *stage.pull_back(to_tables))
    return first._replace(gradient=first.gradient._replace(distribution=total))


def gamma_row(basket: BasketModel, tables: Any, contract: Contract, direction: Spots) -> Array:
    """The derivative of every delta along a move of the spots, by forward over reverse mode."""

    def deltas(spots: Array) -> Spots:
        moved = dataclasses.replace(basket, spots=spots, holds_factor=True)
        stage = first_stage(moved, contract) if contract.needs_surface else FirstStage(tables)
        return first_order(moved, stage, contract).gradient.spots

    return jax.jvp(deltas, (basket.spots,), (direction,))[1]


def surface_motion(
    basket: BasketModel, surface: LocalVol, contract: Contract, direction: Spots, alone: bool
) -> Any:
    """The first and second derivatives of the log local variance along a move of the spots.

    The spots reach it only through the holdings' weights, so not at all if one is held `alone`.
    """
    if alone:
        return (np.zeros(surface.log_variances.shape),) * 2
    return _surface_motion(basket, contract.payoff.years, direction)


def gamma(
    basket: BasketModel, tables: Any, contract: Contract, direction: Spots, motion: Any
) -> Float[Array, ""]:
    """The second derivative along a move of the spots, by forward mode twice.

    That is a smaller program than `gamma_row`. `motion` is `surface_motion`, or None.
    """
    if contract.needs_surface:
        return _gamma_on_surface(tables, contract, direction, motion)
    return _gamma(basket, tables, contract, direction)


def _gradient_by_halves(
    basket: BasketModel, tables: Any, contract: Contract, to_model: bool
) -> tuple[FirstOrder, Any]:
    """`_gradient_at_basket`, with the replicates of fitted paths shared between two threads.

    One program's loop over the paths keeps little more than one core busy.
    """
    sampler, is_alone = contract.sampler, jax.device_count() == 1
    is_whole = sampler is not None and sampler.active is None
    if not (sampler and is_whole and is_alone and tables) or is_traced(basket, tables, contract):
        return _gradient(basket, tables, contract, to_model)

    def half(active: np.ndarray) -> Any:
        part = dataclasses.replace(contract, sampler=dataclasses.replace(sampler, active=active))
        return jax.device_get(_gradient(basket, tables, part, to_model))

    masks = np.arange(sampler.replicates)[None] % 2 == np.arange(2)[:, None]
    # A run of no replicates compiles the program, which both threads would otherwise do.
    half(np.zeros(sampler.replicates, bool))
    halves, shares = list(in_threads(half, masks)), masks.mean(axis=1)
    first, to_tables = jax.tree.map(lambda a, b: shares[0] * a + shares[1] * b, *halves)
    values, errors = np.array([one.result for one, _ in halves]).T
    between = shares @ (values - first.result.value) ** 2 / (sampler.replicates - 1)
    result = Estimate(first.result.value, np.sqrt(errors @ errors + between))
    return first._replace(result=result), to_tables


def _gradient_at_basket(
    basket: BasketModel, tables: Any, contract: Contract, to_model: bool
) -> tuple[FirstOrder, Any]:
    """The value and its first derivatives with `tables` fixed, and then its gradient in `tables`.

    That gradient, and those in the marginals and kernels, are taken only if `to_model`.
    """
    numbers, others = eqx.partition(tables, eqx.is_inexact_array if to_model else False)

    def value(factors: RiskFactors, elapsed: Array, numbers: Any) -> tuple[Array, Estimate]:
        moved = _moved(basket, factors).aged(elapsed)
        result = present_value(moved, _aged(contract, elapsed), eqx.combine(numbers, others))
        return result.value, result

    slopes, result = jax.grad(value, (0, 1, 2), has_aux=True)(
        _today(basket, to_model), 0.0, numbers
    )
    return FirstOrder(result, slopes[0], slopes[1]), slopes[2]


def _gradient_at_surface(surface: LocalVol, contract: Contract) -> Any:
    """Return ((the gradient in the local vol, the change per year that passes), the estimate)."""

    def value(surface: LocalVol, elapsed: Array) -> tuple[Array, Estimate]:
        aged = eqx.tree_at(_forward_curve, surface, _forward_curve(surface).aged(elapsed))
        result = on_surface(aged, _aged(contract, elapsed))
        return result.value, result

    return jax.grad(value, (0, 1), has_aux=True)(surface, 0.0)


def _pull_back_surface(
    basket: BasketModel, years: Array, to_surface: LocalVol, to_model: bool
) -> RiskFactors:
    """Carry a gradient in the local vol back to the basket's risk factors, by reverse mode."""

    def surface(factors: RiskFactors) -> LocalVol:
        return build_local_vol(_moved(basket, factors), years)

    return jax.vjp(surface, _today(basket, to_model))[1](to_surface)[0]


def _gamma_at_basket(basket: BasketModel, tables: Any, contract: Contract, direction: Spots) -> Any:
    def value(shift: Array) -> Array:
        return present_value(_shifted(basket, shift * direction), contract, tables).value

    return _two_derivatives(value)[1]


def _motion_of_surface(basket: BasketModel, years: Array, direction: Spots) -> Any:
    def log_variances(shift: Array) -> Array:
        return build_local_vol(_shifted(basket, shift * direction), years).log_variances

    return _two_derivatives(log_variances)


def _gamma_at_surface(surface: LocalVol, contract: Contract, direction: Spots, motion: Any) -> Any:
    """The value's second derivative along `direction`, as the local vol moves with the spots.

    `motion` holds the first two derivatives of the log local variance, from `surface_motion`.
    """

    def value(shift: Array) -> Array:
        spots = _forward_curve(surface).spots + shift * direction
        logs = surface.log_variances + shift * (motion[0] + shift / 2 * motion[1])
        moved = eqx.tree_at(
            lambda s: (_forward_curve(s).spots, s.log_variances), surface, (spots, logs)
        )
        return on_surface(moved, contract).value

    return _two_derivatives(value)[1]


_surface = program(build_local_vol)
_gradient = program(_gradient_at_basket, "to_model")
_gradient_on_surface = program(_gradient_at_surface)
_through_surface = program(_pull_back_surface, "to_model")
_gamma = program(_gamma_at_basket)
_surface_motion = program(_motion_of_surface)
_gamma_on_surface = program(_gamma_at_surface)


@program
def _sum(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _two_derivatives(function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The first and the second derivative at 0 of a function of one number."""
    return jax.jvp(lambda shift: jax.jvp(function, (shift,), (1.0,))[1], (0.0,), (1.0,))


def _today(basket: BasketModel, to_model: bool) -> RiskFactors:
    return RiskFactors(basket.spots, jnp.zeros(()), distribution(basket) if to_model else None)


def _shifted(basket: BasketModel, move: Array) -> BasketModel:
    return dataclasses.replace(basket, spots=basket.spots + move, holds_factor=True)


def _moved(basket: BasketModel, factors: RiskFactors) -> BasketModel:
    rates = basket.curve.rates + factors.rate
    basket = eqx.tree_at(lambda b: (b.spots, b.curve.rates), basket, (factors.spots, rates))
    if factors.distribution is None:
        return basket
    return eqx.tree_at(distribution, basket, factors.distribution)


def _forward_curve(surface: LocalVol) -> Any:
    return surface.forwards.prices


def _aged(contract: Contract, elapsed: Array) -> Contract:
    """The contract when some years have passed. What falls today stays today."""
    dates = jnp.asarray(contract.payoff.dates)
    return eqx.tree_at(lambda c: c.payoff.dates, contract, jnp.where(dates > 0, dates - elapsed, 0))
