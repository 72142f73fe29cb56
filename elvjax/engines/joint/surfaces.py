"""The local volatilities of a basket's members, and of the basket that the paths are fitted to.

All are of a price over its forward, so they are built from copies of the basket's model that have
no rates and no dividends.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.kernels.gaussian import Gaussian
from elvjax.localvol.dupire import build_surface
from elvjax.localvol.surface import LocalVol
from elvjax.market.curve import RateCurve
from elvjax.model.basket_model import BasketModel
from elvjax.model.building import kernel_term


def driftless(basket: BasketModel, values: Float[Array, " leg"]) -> BasketModel:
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
        two_sided=False,
    )


def member_model(basket: BasketModel, leg: Int[Array, ""]) -> BasketModel:
    """Return the model of the basket's leg number `leg` alone, with a forward of 1."""
    return dataclasses.replace(
        driftless(basket, jnp.ones(1)),
        surface=jax.tree.map(lambda leaf: leaf[leg][None], basket.surface),
        kernels=kernel_term(Gaussian(0.0)),
    )


def member_surfaces(
    basket: BasketModel, legs: Int[Array, " name"], years: Float[Array, ""]
) -> LocalVol:
    """Return the Dupire local vol of each of the `legs` out to `years`, stacked on a first axis.

    Each is that of the leg's price over its forward.
    """
    return jax.lax.map(lambda leg: build_surface(member_model(basket, leg), years), legs)
