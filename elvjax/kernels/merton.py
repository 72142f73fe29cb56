"""The paper's kernel: a jump diffusion whose jumps strike every name at once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from elvjax.kernels.kernel import Kernel, States

_COUNTS = np.arange(12.0)


class Merton(Kernel):
    """X_i = drift + vol W_i(years) + the sum of n jumps, with one Poisson count n for all names.

    Jump sizes are independent N(jump_mean, jump_vol^2) and the drift makes E[exp X] = 1. `years`
    is a parameter of the kernel, not an option's expiry. The states are the counts 0 to 11, which
    leave out less than 1e-9 of the mass while intensity * years <= 1, and 2e-6 at 2.
    Grzelak, Jablecki and Gatarek, section 3.
    """

    vol: Float[ArrayLike, ""]
    correlation: Float[ArrayLike, ""]
    intensity: Float[ArrayLike, ""]
    jump_mean: Float[ArrayLike, ""]
    jump_vol: Float[ArrayLike, ""]
    years: Float[ArrayLike, ""] = 1.0

    def drift(self) -> Float[Array, ""]:
        mean_jump = jnp.expm1(self.jump_mean + jnp.square(self.jump_vol) / 2)
        return -(jnp.square(self.vol) / 2 + self.intensity * mean_jump) * self.years

    def states(self) -> States:
        # A running product, unlike a power, has a finite derivative at zero intensity.
        ratios = jnp.multiply(self.intensity, self.years) / _COUNTS[1:]
        poisson = jnp.cumprod(jnp.append(1.0, ratios))
        diffusion = jnp.square(self.vol) * self.years
        variances = diffusion + _COUNTS * jnp.square(self.jump_vol)
        return States(
            probabilities=poisson / poisson.sum(),
            shifts=self.drift() + jnp.multiply(_COUNTS, self.jump_mean),
            widths=jnp.sqrt(variances),
            correlations=jnp.divide(self.correlation * diffusion, variances),
        )

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        u = jnp.asarray(u)
        jump = jnp.exp(1j * u * self.jump_mean - (u * self.jump_vol) ** 2 / 2)
        rate = (jump - 1) * self.intensity - (u * self.vol) ** 2 / 2
        return jnp.exp(1j * u * self.drift() + rate * self.years)
