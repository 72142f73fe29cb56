"""The members' prices on a contract's joint paths, as one array."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.engines.engine import Contract
from elvjax.engines.joint.engine import path_generator
from elvjax.model.basket_model import BasketModel
from elvjax.programs.devices import map_over_devices
from elvjax.programs.loops import recomputed
from elvjax.programs.program import program


def _member_prices(
    basket: BasketModel, contract: Contract, legs: Int[ArrayLike, " member"], paths: int
) -> Float[Array, "path date member"]:
    """Return these `legs` on the first so many paths, at the payoff's dates but for its expiry.

    The contract has its tables. Its notional, which is 1 or NaN, multiplies the result.
    """
    sampler = contract.sampler
    assert sampler is not None
    simulate = path_generator(basket, contract, sampler)[1]

    def block(place: Array) -> Float[Array, "path date member"]:
        drawn = simulate(*jnp.divmod(place, sampler.blocks))
        assert drawn.members is not None
        return jnp.moveaxis(drawn.members[drawn.date_steps[:-1]][:, legs], -1, 0)

    blocks = map_over_devices(recomputed(block), jnp.arange(sampler.replicates * sampler.blocks))
    is_valid = contract.setup.is_valid & (jnp.asarray(contract.vol_factor) >= 0)
    prices = blocks.reshape(-1, *blocks.shape[2:])[:paths]
    return prices * jnp.where(is_valid, contract.notional, np.nan)


member_prices = program(_member_prices, "paths")
