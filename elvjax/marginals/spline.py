"""The default smile model: ln q' is a cubic spline in the normal score z.

q(z) is the quantile of ln(S/F) at the probability N(z). It rises whatever the parameters, so no
smile has butterfly arbitrage. The parameters are the spline's coefficients, so the log slopes
are `parameters @ BASIS`. `surface_objective` says how they are fitted.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals.marginal import SLOPE_SCORES
from elvjax.numerics.grid import cubic_weights

Parameters = Float[Array, " parameter"]
Quotes = Float[Array, " quote"]
Years = Float[ArrayLike, ""]

_CELLS = 12
PARAMETERS = _CELLS + 3
# Knots are even in tanh(z / _SCALE): close at the money, and q' levels off in the tails.
_SCALE = 3.0


def _basis() -> Float[np.ndarray, "parameter slope"]:
    """The value of each of the spline's B-splines at each of `SLOPE_SCORES`."""
    position = (np.tanh(SLOPE_SCORES / _SCALE) + 1) / 2 * _CELLS
    cell = position.astype(int)
    basis = np.zeros((PARAMETERS, len(position)))
    for offset, weight in enumerate(cubic_weights(position - cell)):
        basis[cell + offset, np.arange(len(position))] = weight
    return basis


BASIS = _basis()
_CENTRES = BASIS @ np.clip(SLOPE_SCORES, -5, 5) / BASIS.sum(axis=1)
# A tail far steeper than the middle would own the moments, on the word of a few cheap quotes or of
# none. The lower tail is bounded, so it matters less.
_STEEPNESS = np.where(_CENTRES > 2, 1e-2, np.where(_CENTRES < -2, 1e-5, 0.0))


def start(k: Quotes, vols: Quotes, weights: Quotes, years: Years) -> Parameters:
    """A first guess of the parameters, from local averages of the quoted vols.

    An implied vol is near the mean of q' / sqrt(years) from the money out to its strike. So q' is
    taken to move twice as far from its value at the money as the vol does.
    """
    scores = k / (vols * jnp.sqrt(years))
    centres = np.append(_CENTRES, 0.0)[:, None]
    nearness = (weights > 0)[None, :] / (0.3 + (scores[None, :] - centres) ** 2) ** 2 + 1e-30
    local = nearness @ vols / nearness.sum(axis=1)
    return jnp.log(jnp.maximum(2 * local[:-1] - local[-1], local[:-1] * 0.8) * jnp.sqrt(years))


def steepness(parameters: Parameters) -> Float[Array, " parameter"]:
    """A penalty on tails in which q' is far above its value in the middle."""
    middle = jnp.exp(parameters[PARAMETERS // 2])
    return jnp.maximum(jnp.exp(parameters) - middle, 0.0) ** 2 * _STEEPNESS
