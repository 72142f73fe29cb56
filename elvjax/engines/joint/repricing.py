"""The errors with which fitted paths reprice the model's vanillas and worst-of puts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from elvjax.engines.engine import Contract
from elvjax.engines.joint.engine import fitted_basket, path_mean
from elvjax.engines.joint.paths import JointPaths
from elvjax.engines.joint.smiles import Vanillas, worst_of_puts
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate
from elvjax.products.payoff import Payoff
from elvjax.programs.program import program

# The worst-of puts' strikes, as shares of the forwards.
WORST_OF_STRIKES = np.array([0.6, 0.7, 0.8, 0.9, 1.0])


@program
def repricing_errors(basket: BasketModel, contract: Contract) -> Estimate:
    """Price vanillas and worst-of puts on the fitted paths, and subtract the model's values.

    The estimate is a pair. The first holds errors in implied vol by date, member (then the basket)
    and strike. The second holds errors in the puts by date and strike.
    """
    legs, dates = jnp.asarray(contract.setup.legs), jnp.asarray(contract.payoff.dates)[:2]
    whole = fitted_basket(basket, legs, dates[-1], contract.underlying)
    vanillas = Vanillas.of(whole, legs, dates, with_basket=True)
    puts = jax.lax.map(
        lambda years: worst_of_puts(whole, years, jnp.array(WORST_OF_STRIKES)), dates
    )

    def errors(_: Payoff, paths: JointPaths) -> tuple[Array, Array]:
        ratios = paths.ratios[paths.date_steps[:2]]
        falls = WORST_OF_STRIKES[None, None] - ratios.min(axis=1).T[..., None]
        return vanillas.errors(ratios, whole.shares[legs]), jnp.maximum(falls, 0.0) - puts[None]

    # The smiles are those of each member's own currency.
    return path_mean(errors, dataclasses.replace(basket, quanto=None), contract)
