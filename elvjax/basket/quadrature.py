"""European values of any basket without sampling."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.basket.cumulant_pricer import cumulant_values, gain_limit, node_cumulants
from elvjax.basket.fourier_pricer import fourier_values
from elvjax.basket.legs import Legs
from elvjax.kernels.copula import Copula
from elvjax.marginals.marginal import Marginal

# "either" chooses inside the program, for a basket whose numbers are not yet known.
Scheme = Literal["cumulants", "fourier", "either"]

_FEWEST_EFFECTIVE_NAMES = 12.0
_WIDEST_MARGINAL = 0.9


def is_diffuse(amounts: Float[Array, " leg"], marginals: Marginal) -> Array:
    """Whether cumulants will do: many names share the risk, and none has a very heavy tail."""
    widths = marginals.width()
    risks = (amounts * widths) ** 2
    shares = risks / risks.sum()
    return (1 / jnp.sum(shares**2) >= _FEWEST_EFFECTIVE_NAMES) & (
        shares @ widths <= _WIDEST_MARGINAL
    )


def time_values(
    legs: Legs,
    copula: Copula,
    gaps: Float[Array, " strike"],
    scheme: Scheme,
    two_sided: bool = False,
    diffuse: Array | bool = False,
) -> Float[Array, " strike"]:
    """Undiscounted out-of-the-money values at strikes `gaps` above the forward.

    `two_sided` says that the amounts differ in sign, and `diffuse` settles the scheme "either".
    """
    # A short basket is a long one seen in a mirror, so calls and puts trade places.
    sign = 1.0 if two_sided else jnp.where(legs.amounts.sum() < 0, -1.0, 1.0)
    gross = jax.lax.stop_gradient(jnp.abs(legs.amounts).sum()) + 1e-300
    unit = Legs(legs.amounts * (sign / gross), legs.coefficients, legs.sectors)
    # At the money the value must stay the call's, whose derivatives are not the put's.
    gaps = gaps * (sign / gross) - jnp.where((gaps == 0) & (sign < 0), 1e-300, 0.0)

    def by_cumulants() -> Array:
        return cumulant_values(node_cumulants(unit, copula, gain_limit(unit)), copula, gaps)

    def by_fourier() -> Array:
        return fourier_values(unit, copula, gaps, two_sided)

    if scheme == "either":
        return gross * jax.lax.cond(diffuse, by_cumulants, by_fourier)
    return gross * (by_cumulants() if scheme == "cumulants" else by_fourier())
