"""The one factor that drives a basket, on which both of its pricers condition.

In one state of the kernel, the basket's own factor Z is the sum of the legs' normals Y_i, weighted
by the legs' risks and scaled to unit variance. Then Y_i = l_i Z + s_i e_i with s_i^2 = 1 - l_i^2.
The residuals e_i are correlated, but they cancel in the basket to first order, so Z carries nearly
all of its risk however many factors the names share. Curran (1994), Valuing Asian and Portfolio
Options by Conditioning on the Geometric Mean Price, conditions on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.kernels.pattern import own_variances


class OwnFactor(NamedTuple):
    """Z's loadings on the common factors and on each leg's own noise, and each l_i."""

    on_common: Float[Array, " common"]
    on_own: Float[Array, " leg"]
    slopes: Float[Array, " leg"]


def own_factor(risks: Float[Array, " leg"], loadings: Float[Array, "leg common"]) -> OwnFactor:
    """The sum of risks_i Y_i scaled to unit variance, where the Y_i have these `loadings`."""
    own = jnp.sqrt(own_variances(loadings))
    common, apart = risks @ loadings, risks * own
    scale = jax.lax.rsqrt(common @ common + apart @ apart + 1e-200)
    return OwnFactor(common * scale, apart * scale, (loadings @ common + own * apart) * scale)
