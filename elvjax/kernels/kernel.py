"""What every kernel offers."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from elvjax.errors import InputError
from elvjax.numerics.normal import normal_cdf, normal_pdf
from elvjax.numerics.precision import is_traced


class States(eqx.Module):
    """A mixture of one-factor Gaussians. In state k, with Z and the e_i independent normals,

    X_i = shift_k + width_k (sqrt(correlation_k) Z + sqrt(1 - correlation_k) e_i).
    """

    probabilities: Float[Array, " state"]
    shifts: Float[Array, " state"]
    widths: Float[Array, " state"]
    correlations: Float[Array, " state"]

    def standardised(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n state"]:
        return (jnp.asarray(x)[..., None] - self.shifts) / self.widths

    def score(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The normal score of x, taken from the nearer tail so that both keep their digits."""
        side = jnp.where(jnp.asarray(x) > self.probabilities @ self.shifts, -1.0, 1.0)
        tail = normal_cdf(side[..., None] * self.standardised(x)) @ self.probabilities
        return side * ndtri(jnp.maximum(tail, 1e-100))


class Kernel(eqx.Module):
    """The latent variables X_i, alike in law, whose copula ties the stocks together.

    A new kernel needs only `states`.
    """

    @abc.abstractmethod
    def states(self) -> States: ...

    def check(self) -> None:
        """Refuse parameters that describe no distribution. Traced ones cannot be checked."""
        states = self.states()
        if is_traced(states):
            return
        p, shifts, widths, correlations = jax.device_get(jax.tree.leaves(states))
        valid = (p >= 0) & (abs(shifts) < np.inf) & (widths > 0) & (abs(correlations - 0.5) <= 0.5)
        if not valid.all():
            raise InputError(
                f"This {type(self).__name__} kernel is not valid. Give finite parameters: positive "
                "vols and widths, no negative probability or intensity, correlations from 0 to 1."
            )

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        """E[exp(i u X)] of one name."""
        states, u = self.states(), jnp.asarray(u)[..., None]
        return jnp.exp(1j * u * states.shifts - (u * states.widths) ** 2 / 2) @ states.probabilities

    def cdf(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        states = self.states()
        return normal_cdf(states.standardised(x)) @ states.probabilities

    def density(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        states = self.states()
        return normal_pdf(states.standardised(x)) @ (states.probabilities / states.widths)

    def sample(self, key: PRNGKeyArray, paths: int, names: int) -> Float[Array, "path name"]:
        states = self.states()
        state_key, common_key, own_key = jax.random.split(key, 3)
        state = jax.random.categorical(state_key, jnp.log(states.probabilities), shape=(paths, 1))
        correlation = states.correlations[state]
        common = jnp.sqrt(correlation) * jax.random.normal(common_key, (paths, 1))
        own = jnp.sqrt(1 - correlation) * jax.random.normal(own_key, (paths, names))
        return states.shifts[state] + states.widths[state] * (common + own)
