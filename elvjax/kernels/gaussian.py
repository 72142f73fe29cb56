"""The Gaussian copula."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from elvjax.kernels.kernel import Kernel, States


class Gaussian(Kernel):
    """Standard normals with one correlation, from 0 to 1, between every pair."""

    correlation: Float[ArrayLike, ""]

    def states(self) -> States:
        return States(jnp.ones(1), jnp.zeros(1), jnp.ones(1), jnp.reshape(self.correlation, 1))


class MatrixGaussian(Kernel):
    """Standard normals with any correlation matrix, singular or with negative entries.

    No single factor makes these names independent, so only Monte Carlo prices with it, and its
    states describe one name alone.
    """

    correlation: Float[Array, "name name"]

    def states(self) -> States:
        return Gaussian(0.0).states()

    def root(self) -> Float[Array, "name name"]:
        return correlation_root(self.correlation)

    def sample(self, key: PRNGKeyArray, paths: int, names: int) -> Float[Array, "path name"]:
        return jax.random.normal(key, (paths, names)) @ self.root()[:names, :names].T


def correlation_root(matrix: Float[Array, "name name"]) -> Float[Array, "name name"]:
    """The Cholesky factor, which unlike `eigh` differentiates at repeated eigenvalues.

    Shrinking by 1e-9 toward the identity lets a valid singular matrix through.
    """
    return jnp.linalg.cholesky((1 - 1e-9) * matrix + 1e-9 * jnp.eye(len(matrix)))
