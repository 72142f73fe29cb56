"""What collocation and the closed-form moments need of a kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.general_merton import GeneralMerton
from elvjax.kernels.kernel import Kernel
from elvjax.numerics.cos import cos_cdf
from elvjax.numerics.normal import normal_cdf
from elvjax.numerics.roots import solve_rising

AnyKernel = Kernel | GeneralMerton


def validity(kernel: AnyKernel) -> Float[Array, ""]:
    """1 for a valid kernel and else NaN: a factor for a result that may be traced."""
    return jnp.where(kernel.is_valid(), 1.0, jnp.nan)


def refuse_invalid(kernel: AnyKernel, *_: Any, **__: Any) -> None:
    """Raise the `InputError` that says why a function's first argument has no `validity`."""
    jax.lax.stop_gradient(kernel).check()


def quantile(
    kernel: Kernel, scores: Float[ArrayLike, " n"], cos_terms: int | None = None
) -> Float[Array, " n"]:
    """The x at which the kernel's distribution function F(x) equals N(score), by bisection.

    F is the sum over the kernel's states. With `cos_terms` it is the COS series of that length,
    which reads the characteristic function and resolves tail probabilities down to about 1e-12.
    """
    states = kernel.states()
    # A mixture's quantile lies between those of its components.
    own = states.shifts[None] + states.widths[None] * jnp.asarray(scores)[:, None]
    bounds = own.min(axis=1), own.max(axis=1)
    if cos_terms is None:
        return solve_rising(states.score, scores, *bounds)
    return solve_rising(lambda x: cos_cdf(kernel, x, cos_terms), normal_cdf(scores), *bounds)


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
        correlations = jnp.where(
            jnp.eye(len(powers))[None], 1.0, states.correlations[:, None, None]
        )
    spreads = jnp.outer(states.widths, powers)
    singles = jnp.outer(states.shifts, powers) + spreads**2 / 2
    return states.probabilities, singles, spreads[:, :, None] * correlations * spreads[:, None, :]
