"""European values of any basket without sampling, by the quick pricer or the exact one."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.basket.cumulant_pricer import cumulant_values
from elvjax.basket.cumulants import conditional_cumulants
from elvjax.basket.legs import Legs
from elvjax.basket.preintegration import preintegrated_values
from elvjax.kernels.copula import Copula

# "either" chooses inside the program, for a basket whose numbers are not yet known.
Scheme = Literal["cumulants", "preintegration", "either"]


def unit_legs(legs: Legs, two_sided: bool) -> tuple[Legs, Float[Array, ""]]:
    """The legs over their gross value, and that divisor, which is negative if all are short."""
    amounts = jax.lax.stop_gradient(legs.amounts)
    scale = jnp.abs(amounts).sum() + 1e-300 if two_sided else amounts.sum() + 1e-300
    return Legs(legs.amounts / scale, legs.coefficients), scale


def time_values(
    legs: Legs,
    copula: Copula,
    gaps: Float[Array, " strike"],
    scheme: Scheme,
    batches: Int[ArrayLike, ""] = 1,
    two_sided: bool = False,
    holds_factor: bool = False,
) -> Float[Array, " strike"]:
    """Undiscounted out-of-the-money values at strikes `gaps` above the forward.

    Preintegration takes so many `batches` of its rule, and under "either" none means cumulants.
    `two_sided` says that the amounts differ in sign. `holds_factor` is as for preintegration.
    """
    unit, scale = unit_legs(legs, two_sided)
    # In a mirror, calls and puts trade places. At the money the value must stay the call's, whose
    # derivatives are not the put's.
    gaps = gaps / scale - jnp.where((gaps == 0) & (scale < 0), 1e-300, 0.0)
    values = jnp.zeros_like(gaps)
    if scheme != "cumulants":
        by_batch = preintegrated_values(unit, copula, gaps, two_sided, batches, 0, holds_factor)
        values = by_batch.sum(axis=0) / jnp.maximum(batches, 1)
    if scheme != "preintegration":
        quick = cumulant_values(conditional_cumulants(unit, copula), copula, gaps)
        values = quick if scheme == "cumulants" else jnp.where(batches == 0, quick, values)
    return jnp.abs(scale) * values
