"""A kernel in which every name shares one random variance."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from elvjax.kernels.kernel import Kernel, States


def _nodes() -> Float[np.ndarray, "3 node"]:
    """Gauss-Hermite nodes of the vol's driver at the end and on average, with their weights."""
    (final, first), (rest, second) = (np.polynomial.hermite_e.hermegauss(n) for n in (5, 2))
    weights = np.outer(first, second).ravel()
    # A Brownian motion's mean over [0, 1] is W(1) / 2 and an independent part of variance 1 / 12.
    average = (final[:, None] / 2 + rest / np.sqrt(12)).ravel()
    return np.stack([np.repeat(final, 2), average, weights / weights.sum()])


_FINAL, _AVERAGE, _WEIGHTS = _nodes()


class StochasticVol(Kernel):
    """dX_i = s (leverage dW + sqrt(1 - leverage^2) dW_i) over one unit of time, and a jump.

    The common vol is lognormal, ds = vol_of_vol s dW with s(0) = 1, and the W_i have the given
    correlation. So the final vol sets the shift, leverage (s(1) - 1) / vol_of_vol, and the
    integrated variance sets the width; ten joint nodes of the two are the states. With
    `jump_probability` every name also takes one common jump N(jump_mean, jump_vol^2).
    """

    vol_of_vol: Real[ArrayLike, "..."]
    leverage: Real[ArrayLike, "..."]
    correlation: Real[ArrayLike, "..."]
    jump_probability: Real[ArrayLike, "..."] | None = None
    jump_mean: Real[ArrayLike, "..."] = 0.0
    jump_vol: Real[ArrayLike, "..."] = 0.0

    ranges: ClassVar = {
        "vol_of_vol": (0.0, 3.0),
        "leverage": (-0.9999, 0.9999),
        "correlation": (0.0, 1.0),
        "jump_probability": (0.0, 1.0),
        "jump_mean": (-100.0, 100.0),
        "jump_vol": (0.0, 100.0),
    }

    def states(self) -> States:
        nu = jnp.asarray(self.vol_of_vol) + 1e-12
        shifts = jnp.expm1(nu * _FINAL - nu**2 / 2) * self.leverage / nu
        variances = (1 - jnp.square(self.leverage)) * jnp.exp(2 * nu * _AVERAGE - nu**2 / 6)
        common, probabilities = jnp.multiply(self.correlation, variances), jnp.asarray(_WEIGHTS)
        if self.jump_probability is not None:
            jumped = self.jump_probability * probabilities
            probabilities = jnp.append(probabilities - jumped, jumped)
            shifts = jnp.append(shifts, shifts + self.jump_mean)
            variances = jnp.append(variances, variances + jnp.square(self.jump_vol))
            common = jnp.append(common, common + jnp.square(self.jump_vol))
        return States(probabilities, shifts, jnp.sqrt(variances), common / variances)
