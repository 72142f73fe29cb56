"""The local volatilities of a basket's members, and of the basket that the paths are fitted to.

All are of a price over its forward, so they are built from copies of the basket's model that have
no rates and no dividends.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.localvol.dupire import dupire
from elvjax.localvol.option_values import OptionValues, option_values
from elvjax.localvol.table import LocalVol
from elvjax.market.curve import RateCurve
from elvjax.model.basket_model import BasketModel
from elvjax.model.building import kernel_term
from elvjax.programs.loops import recomputed
from elvjax.programs.program import always
from elvjax.programs.stage import Stage, Static


class PathLocalVols(NamedTuple):
    """What joint paths must keep: the local vols of the `members`, and of any `basket` of them.

    `weights` are their forward values in that basket, and `matrix` is their correlation, which a
    fit to the basket starts from.
    """

    members: LocalVol
    basket: LocalVol | None
    weights: Float[Array, " name"]
    matrix: Float[Array, "name name"]


class PathOptions(NamedTuple):
    """The tables of option values behind `PathLocalVols`, with its `weights` and `matrix`."""

    members: OptionValues
    basket: OptionValues | None
    weights: Float[Array, " name"]
    matrix: Float[Array, "name name"]


def _options(
    whole: BasketModel,
    legs: Int[ArrayLike, " name"],
    years: Float[ArrayLike, ""],
    follows_index: Static[bool],
) -> PathOptions:
    """Return the options out to `years` on the `legs` of a basket that `driftless` made."""
    legs, years = jnp.asarray(legs), jax.lax.stop_gradient(years)
    members = jax.lax.map(
        recomputed(lambda leg: option_values(member_model(whole, leg), years)), legs
    )
    pairs, identity, kernel = jnp.ix_(legs, legs), jnp.eye(len(legs)), whole.kernels.kernel(0)
    if follows_index.value:
        # A trace of independence leaves the correlation a direction in which to fall.
        matrix = 0.99 * whole.correlation(years)[pairs] + 0.01 * identity
        return PathOptions(members, option_values(whole, years), whole.shares[legs], matrix)
    if len(legs) > 1 and isinstance(kernel, MatrixGaussian):
        matrix = kernel.correlation[pairs]
    elif whole.kernels.pattern is not None:
        matrix = whole.correlation(years)[pairs]
    else:
        matrix = identity + (len(legs) > 1 and (1 - identity) * kernel.states().correlations[0])
    return PathOptions(members, None, whole.shares[legs], matrix)


def _local_vols(options: PathOptions) -> PathLocalVols:
    members, basket, *others = options
    if (
        basket is None
        or basket.lamperti is not None
        or basket.knots.shape != members.knots.shape[1:]
    ):
        return PathLocalVols(jax.vmap(dupire)(members), basket and dupire(basket), *others)
    # As one more row, the basket shares the members' part of the program.
    like = basket._replace(forwards=jax.tree.map(lambda leaf: leaf[0], members.forwards))
    rows = jax.vmap(dupire)(jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), members, like))
    own, last = (jax.tree.map(lambda leaf, at=at: leaf[at], rows) for at in (slice(-1), -1))
    return PathLocalVols(own, dataclasses.replace(last, forwards=basket.forwards), *others)


def _values_and_matrix(options: PathOptions) -> tuple[Any, Any, Any]:
    return options.members.values, options.basket and options.basket.values, options.matrix


def _variances_and_matrix(local_vols: PathLocalVols) -> tuple[Any, Any, Any]:
    basket = None if local_vols.basket is None else local_vols.basket.log_variances
    return local_vols.members.log_variances, basket, local_vols.matrix


OPTIONS = Stage("the members' options", _options, _values_and_matrix)
LOCAL_VOLS = Stage("the members' local vols", _local_vols, _variances_and_matrix, always)


def driftless(
    basket: BasketModel, values: Float[Array, " leg"], two_sided: bool = False
) -> BasketModel:
    """Return a copy of the basket with spots of 1, no rates or dividends, and `values` as shares.

    The smiles and the correlation are kept, so it describes the prices over their forwards.
    """
    legs = len(values)
    return dataclasses.replace(
        basket,
        shares=values,
        spots=jnp.ones(legs),
        expiries=jnp.ones((legs, 1)),
        yields=jnp.zeros((legs, 1)),
        tail_yields=jnp.zeros(legs),
        ex_years=jnp.zeros((legs, 0)),
        dividends=jnp.zeros((legs, 0)),
        ex_dates=np.zeros(0),
        index_weights=jnp.zeros((0, legs)),
        curve=RateCurve.flat(0.0),
        two_sided=two_sided,
        quanto=None,
    )


def member_model(basket: BasketModel, leg: Int[Array, ""]) -> BasketModel:
    """Return the model of the basket's leg number `leg` alone, with a forward of 1."""
    return dataclasses.replace(
        driftless(basket, jnp.ones(1)),
        surface=jax.tree.map(lambda leaf: leaf[leg][None], basket.surface),
        kernels=kernel_term(Gaussian(0.0)),
    )
