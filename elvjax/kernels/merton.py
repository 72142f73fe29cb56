"""The paper's kernel: a jump diffusion whose jumps strike every name at once.

Each name follows the process of Merton (1976), Option pricing when underlying stock returns are
discontinuous, as Grzelak, Jablecki and Gatarek use it.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Real

from elvjax.kernels.kernel import Kernel, States
from elvjax.programs.tracing import is_traced

FEWEST_TERMS = 12
_TERMS_IF_TRACED = 64
_MOST_TERMS = 128
# Up to this mean count, the counts 0 to 11 leave out at most 2e-6 of the probability.
_FEW_JUMPS = 2.0


class Merton(Kernel):
    """X_i = drift + vol W_i(years) + the sum of n jumps, with one Poisson count n for all names.

    Jump sizes are independent N(jump_mean, jump_vol^2) and the drift makes E[exp X] = 1. `years`
    is a parameter of the kernel, not an option's expiry. Grzelak, Jablecki and Gatarek, section 3.

    Each state is one count of jumps, and `terms` is the number of states. It is raised to suit
    intensity * years, and is 64 if that is traced and no number is given. A mean count too large
    for the states is handled by Gauss quadrature: see `poisson_rule`.
    """

    vol: Real[ArrayLike, "..."]
    correlation: Real[ArrayLike, "..."]
    intensity: Real[ArrayLike, "..."]
    jump_mean: Real[ArrayLike, "..."]
    jump_vol: Real[ArrayLike, "..."]
    years: Real[ArrayLike, "..."] = 1.0
    terms: int = eqx.field(static=True, default=0)

    ranges: ClassVar = {
        "vol": (1e-4, 10.0),
        "correlation": (0.0, 1.0),
        "intensity": (0.0, 1e3),
        "jump_mean": (-5.0, 5.0),
        "jump_vol": (0.0, 3.0),
        "years": (1e-4, 100.0),
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", poisson_terms(self.intensity, self.years, self.terms))

    def drift(self) -> Float[Array, "..."]:
        mean_jump = jnp.expm1(self.jump_mean + jnp.square(self.jump_vol) / 2)
        return -(jnp.square(self.vol) / 2 + self.intensity * mean_jump) * self.years

    def states(self) -> States:
        counts, probabilities = poisson_rule(jnp.multiply(self.intensity, self.years), self.terms)
        diffusion = jnp.square(self.vol) * self.years
        variances = diffusion + counts * jnp.square(self.jump_vol)
        return States(
            probabilities=probabilities,
            shifts=self.drift() + counts * self.jump_mean,
            widths=jnp.sqrt(variances),
            correlations=jnp.divide(self.correlation * diffusion, variances),
        )

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        """E[exp(i u X)] of one name, in closed form: equation 2.11 of the paper."""
        u = jnp.asarray(u)
        jump = jnp.exp(1j * u * self.jump_mean - (u * self.jump_vol) ** 2 / 2)
        rate = (jump - 1) * self.intensity - (u * self.vol) ** 2 / 2
        return jnp.exp(1j * u * self.drift() + rate * self.years)


def poisson_terms(intensity: ArrayLike, years: ArrayLike, given: int = 0) -> int:
    """How many consecutive counts hold the Poisson distribution, and at least as many as given."""
    if is_traced(intensity, years):
        return max(given or _TERMS_IF_TRACED, FEWEST_TERMS)
    mean = float(np.max(np.multiply(intensity, years)))
    if not _FEW_JUMPS < mean < math.inf:
        return max(given, FEWEST_TERMS)
    with jax.ensure_compile_time_eval():
        first, last = _likely_counts(jnp.asarray(mean))
        return max(given, min(8 * math.ceil(float(last - first) / 8), _MOST_TERMS))


def poisson_rule(
    mean: Float[Array, ""], terms: int
) -> tuple[Float[Array, " term"], Float[Array, " term"]]:
    """Counts n_k and weights p_k such that the sum of p_k f(n_k) is E[f(n)] for a Poisson n.

    If `terms` consecutive counts hold the distribution, they are returned with their
    probabilities. Otherwise the counts are the nodes of Gauss-Charlier quadrature, which is exact
    for polynomials f of degree below 2 * terms. Nodes and weights then come from the eigenvalues
    and eigenvectors of the Jacobi matrix, with k + mean on its diagonal and sqrt(k mean) beside it.

    That is the algorithm of Golub and Welsch (1969), Calculation of Gauss Quadrature Rules, as
    SciPy's documentation cites it.
    """
    k = np.arange(float(terms))
    first, last = _likely_counts(jax.lax.stop_gradient(mean))

    def consecutive(mean: Array) -> tuple[Array, Array]:
        # A running product, unlike a power, has a finite derivative at zero intensity.
        odds = jnp.cumprod(jnp.append(1.0, mean / (first + k[1:])))
        return first + k, odds / odds.sum()

    def gauss_charlier(mean: Array) -> tuple[Array, Array]:
        # Under vmap both branches run, and this one must stay differentiable when unused.
        mean = jnp.maximum(mean, _FEW_JUMPS)
        beside = jnp.diag(jnp.sqrt(k[1:] * mean), 1)
        nodes, vectors = jnp.linalg.eigh(jnp.diag(k + mean) + beside + beside.T)
        return jnp.maximum(nodes, 0.0), vectors[0] ** 2

    enough = (mean <= _FEW_JUMPS) | (last - first <= terms)
    return jax.lax.cond(enough, consecutive, gauss_charlier, mean)


def _likely_counts(mean: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The range of counts outside which a Poisson variable lies with a chance of about 1e-9."""
    reach = 6 * jnp.sqrt(jnp.abs(mean))
    return jnp.maximum(jnp.floor(mean - reach), 0.0), mean + reach + 6
