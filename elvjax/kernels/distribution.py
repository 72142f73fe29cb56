"""What collocation and the closed-form moments need of a kernel."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.general_merton import GeneralMerton
from elvjax.kernels.kernel import Kernel, States
from elvjax.numerics.roots import solve_rising

AnyKernel = Kernel | GeneralMerton


def quantile(states: States, scores: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
    """The x with the given normal scores. It lies between the states' own quantiles."""
    own = states.shifts + states.widths * jnp.asarray(scores)[:, None]
    return solve_rising(states.score, scores, own.min(axis=1), own.max(axis=1))


def exponential_moments(
    kernel: AnyKernel, powers: Float[Array, " name"]
) -> tuple[Float[Array, " state"], Float[Array, "state name"], Float[Array, "state name name"]]:
    """Moments of Y_i = exp(powers_i X_i), state by state: probabilities, singles and links.

    In a state, ln E[Y_i] = singles_i, and ln E[Y_i Y_j Y_k] adds the three singles and the three
    links between them. That holds with an index twice; for Y_i^3, treble the powers.
    """
    if isinstance(kernel, GeneralMerton):
        return kernel.exponential_moments(powers)
    states = kernel.states()
    if isinstance(kernel, MatrixGaussian):
        correlations = kernel.correlation[None, : len(powers), : len(powers)]
    else:
        correlations = jnp.where(jnp.eye(len(powers)), 1.0, states.correlations[:, None, None])
    spreads = states.widths[:, None] * powers
    singles = states.shifts[:, None] * powers + spreads**2 / 2
    return states.probabilities, singles, correlations * spreads[:, :, None] * spreads[:, None, :]
