"""The base class of kernels, and the mixture of Gaussian states by which each is described."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from elvjax.errors import InputError
from elvjax.numerics.normal import normal_cdf, normal_pdf, normal_quantile
from elvjax.programs.tracing import array_library, concrete_check, store_as_floats


class States(eqx.Module):
    """A mixture of one-factor Gaussians. In state k, with Z and the e_i independent normals,

    X_i = shift_k + width_k (sqrt(correlation_k) Z + sqrt(1 - correlation_k) e_i).
    """

    probabilities: Float[Any, " state"]
    shifts: Float[Any, " state"]
    widths: Float[Any, " state"]
    correlations: Float[Any, " state"]

    def are_in_range(self) -> Any:
        """Whether the numbers are finite, with positive widths and correlations from 0 to 1."""
        xp = array_library(self)
        p, shifts, widths, correlations = map(xp.asarray, jax.tree.leaves(self))
        valid = (p >= 0) & (abs(shifts) < np.inf) & (widths > 0) & (widths < np.inf)
        return xp.all(valid & (abs(correlations - 0.5) <= 0.5 + 1e-12))

    def standardised(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n state"]:
        """(x - shift) / width for each state, along a new last axis."""
        shifts, widths = _beside(x, self.shifts, self.widths)
        return (jnp.asarray(x)[..., None] - shifts) / widths

    def score(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The normal score N^-1(P(X <= x)), taken from the nearer tail to keep its precision."""
        side = jnp.where(jnp.asarray(x) > self.probabilities @ self.shifts, -1.0, 1.0)
        tail = normal_cdf(side[..., None] * self.standardised(x)) @ self.probabilities
        return side * normal_quantile(jnp.maximum(tail, 1e-100))


class Kernel(eqx.Module):
    """The latent variables X_i, alike in law, whose copula ties the stocks together.

    A new kernel needs only `states`. `ranges` may give a field's least and greatest value, between
    which a calibration and `trainable` keep it. Whole numbers in those fields are taken as floats.
    """

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __check_init__(self) -> None:
        store_as_floats(self, self.ranges)

    @abc.abstractmethod
    def states(self) -> States: ...

    def check(self) -> None:
        """Refuse parameters that describe no distribution. Traced ones cannot be checked."""
        _check_states(self.states(), type(self).__name__)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether `check` would pass, as an array that may be traced."""
        states = self.states()
        return states.are_in_range() & (jnp.abs(jnp.sum(states.probabilities) - 1) <= 1e-6)

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        """E[exp(i u X)] of one name."""
        states = self.states()
        (shifts, widths), u = _beside(u, states.shifts, states.widths), jnp.asarray(u)[..., None]
        return jnp.exp(1j * u * shifts - (u * widths) ** 2 / 2) @ states.probabilities

    def cdf(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        states = self.states()
        return normal_cdf(states.standardised(x)) @ states.probabilities

    def density(self, x: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        states = self.states()
        return normal_pdf(states.standardised(x)) @ (states.probabilities / states.widths)

    def from_normals(
        self, normals: Float[Array, "path dimension"]
    ) -> tuple[Float[Array, "path name"], Float[Array, " path"]]:
        """Draws of X, and the paths' weights from `draw_states`, from independent standard normals.

        A path's first normal picks the state, its second is the common factor, and the rest are the
        names' own.
        """
        states = self.states()
        state, weights = draw_states(states.probabilities, normals[:, 0])
        correlation = states.correlations[state, None]
        y = jnp.sqrt(correlation + 1e-13) * normals[:, 1:2]
        y += jnp.sqrt(1 - correlation + 1e-13) * normals[:, 2:]
        return states.shifts[state, None] + states.widths[state, None] * y, weights

    def sample(self, key: PRNGKeyArray, paths: int, names: int) -> Float[Array, "path name"]:
        return self.from_normals(jax.random.normal(key, (paths, names + 2)))[0]


@concrete_check
def _check_states(states: States, name: str) -> None:
    """Raise `InputError` unless `states` are a valid mixture. `name` is the kernel's class."""
    states = jax.device_get(states)
    if not states.are_in_range():
        raise InputError(
            f"This {name} kernel is not valid. Give finite parameters: positive "
            "vols and widths, no negative probability or intensity, correlations from 0 to 1."
        )
    if abs((total := np.sum(states.probabilities)) - 1) > 1e-6:
        raise InputError(
            f"The probabilities of this {name} kernel's states sum to {total:.6g}. "
            "Make them sum to 1, for example by dividing them by their sum."
        )


def _beside(x: ArrayLike, *by_state: Array) -> list[Array]:
    """Arrays by state, with a leading axis of length 1 for each axis of x."""
    return [jnp.expand_dims(part, range(jnp.ndim(x))) for part in by_state]


def draw_states(
    probabilities: Float[Array, " state"], normals: Float[Array, " path"]
) -> tuple[Int[Array, " path"], Float[Array, " path"]]:
    """Draw a state for each path by inverting its normal, and return the states and path weights.

    A weight is the likelihood ratio p / p0 of the path's state, where p0 is its probability p held
    constant. So it equals 1, and gives a weighted mean its derivative in the `probabilities`.
    """
    fixed = jax.lax.stop_gradient(probabilities)
    ends = jnp.cumsum(fixed)[:-1]
    state = jnp.sum(normal_cdf(normals)[:, None] > ends[None, :], axis=1, dtype=jnp.int32)
    return state, (probabilities / jnp.where(fixed > 0, fixed, 1.0))[state]
