"""Picking one basket's arrays out of a model."""

import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.quadrature import diffuse_until
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.marginals.surface import MarginalSurface
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import Layout
from elvjax.numerics.precision import is_traced

if TYPE_CHECKING:
    from elvjax.model.model import Model

# Picking costs as much as a price, so each living model keeps its last basket here, by its id.
_last: dict[int, tuple[Layout, float, Callable[[bool], BasketModel]]] = {}


def basket_of(model: "Model", layout: Layout, years: Any) -> BasketModel:
    last = _last.get(id(model))
    if last is None or last[0] is not layout:
        arrays = (model.spots, model.expiries, model.yields, model.index_weights, model.surface)
        *held, surface, narrowed, until = picked = _pick(
            arrays, model.kernels, layout.rows, layout.shares, layout.real, layout.sectors
        )
        parts = (*held, model.curve, surface, narrowed or model.kernels)
        build = functools.partial(_assembled, parts, layout)
        if is_traced(picked, model.curve):
            return build(years < until)
        if last is None:
            weakref.finalize(model, _last.pop, id(model), None)
        _last[id(model)] = last = layout, float(until), functools.cache(build)
    _, until, build = last
    if is_traced(years):
        return build.__wrapped__(years < until)  # pyright: ignore[reportFunctionMemberAccess]
    return build(bool(years < until))


def _assembled(parts: tuple[Any, ...], layout: Layout, diffuse: Bool[ArrayLike, ""]) -> BasketModel:
    if layout.few:
        scheme = "fourier"
    elif is_traced(diffuse):
        scheme = "either"
    else:
        scheme = "cumulants" if diffuse else "fourier"
    fields: tuple[Any, ...] = (*parts, layout.sectors, diffuse, scheme, layout.two_sided)
    return BasketModel(*fields)


@jax.jit
def _pick(
    arrays: tuple[Array, Array, Array, Array, MarginalSurface],
    kernels: KernelTerm,
    rows: Int[Array, " holding"],
    shares: Float[Array, " holding"],
    real: Bool[Array, " leg"],
    sectors: Int[Array, " block"] | None,
) -> tuple:
    spots, expiries, yields, index_weights, surface = arrays
    count = len(real)
    legs, indices = rows[:count], rows[count:] - len(surface.years)
    surface = jax.tree.map(lambda leaf: leaf[legs], surface)
    weights = (
        index_weights[indices[:, None], legs] * real if len(indices) else jnp.zeros((0, count))
    )
    values = shares * spots[rows]
    amounts = values[:count] + values[count:] @ weights
    cohesions = kernels.cohesions.max(axis=(0, 1))
    until = diffuse_until(*jax.lax.stop_gradient((amounts, surface, sectors, cohesions)))
    narrowed = None
    if isinstance(kernels.kernels, MatrixGaussian):
        matrices = kernels.kernels.correlation[:, legs[:, None], legs]
        matrices = jnp.where(real[:, None] & real, matrices, jnp.eye(count))
        narrowed = KernelTerm(kernels.years, MatrixGaussian(matrices), kernels.cohesions)
    return shares, spots[rows], expiries[rows], yields[rows], weights, surface, narrowed, until
