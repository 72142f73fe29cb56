"""The Gaussian copula."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from elvjax.errors import InputError
from elvjax.kernels.correlation import valid_correlation
from elvjax.kernels.kernel import Kernel, States
from elvjax.programs.tracing import concrete_check, is_traced


class Gaussian(Kernel):
    """Standard normals with one correlation, from 0 to 1, between every pair."""

    correlation: Real[ArrayLike, "*expiry"]

    ranges: ClassVar = {"correlation": (0.0, 1.0)}

    def states(self) -> States:
        return States(jnp.ones(1), jnp.zeros(1), jnp.ones(1), jnp.reshape(self.correlation, 1))


class MatrixGaussian(Kernel):
    """Standard normals with any correlation matrix, singular or with negative entries.

    No single factor makes these names independent, so its states describe one name alone.
    """

    correlation: Float[Array | np.ndarray, "*expiry name name"]

    def states(self) -> States:
        return Gaussian(0.0).states()

    def root(self) -> Float[Array, "name name"]:
        return correlation_root(jnp.asarray(self.correlation))

    def from_normals(
        self, normals: Float[Array, "path dimension"]
    ) -> tuple[Float[Array, "path name"], Float[Array, " path"]]:
        return normals[:, :-2] @ self.root().T, jnp.ones(len(normals))

    def is_valid(self) -> Bool[Array, ""]:
        matrix = jnp.asarray(self.correlation)
        is_symmetric = jnp.all(jnp.abs(matrix - matrix.T) <= 1e-3)
        return is_symmetric & jnp.all(jnp.abs(matrix) <= 1 + 1e-3) & jnp.isfinite(self.root()).all()

    @concrete_check
    def check(self) -> None:
        valid_correlation(np.asarray(self.correlation, float))


def correlation_root(matrix: Float[Array, "name name"]) -> Float[Array, "name name"]:
    """The Cholesky factor, which unlike `eigh` differentiates at repeated eigenvalues.

    Shrinking by 1e-9 toward the identity lets a valid singular matrix through.
    """
    return jnp.linalg.cholesky((1 - 1e-9) * matrix + 1e-9 * jnp.eye(len(matrix)))


def gaussian_kernel(
    correlation: Any, names: int, repair: bool = False
) -> Gaussian | MatrixGaussian:
    """The Gaussian kernel for a `correlation` among `names` stocks, given as a number or a matrix.

    It is a `Gaussian` if all pairs share one correlation from 0 to 1, and otherwise a
    `MatrixGaussian`. A traced input is not checked, and its shape alone decides.
    `repair` is as in `valid_correlation`.
    """
    if is_traced(correlation):
        return Gaussian(correlation) if jnp.ndim(correlation) == 0 else MatrixGaussian(correlation)
    matrix = np.asarray(correlation, float)
    if matrix.ndim == 0:
        if not -1 <= matrix <= 1:
            raise InputError(f"A correlation lies from -1 to 1, not at {matrix}. Give a decimal.")
        if matrix >= 0:
            return Gaussian(float(matrix))
        matrix = np.where(np.eye(names, dtype=bool), 1.0, matrix)
    if matrix.shape != (names, names):
        raise InputError(f"The correlation matrix is {matrix.shape}; give {names} by {names}.")
    matrix = valid_correlation(matrix, repair)
    pairs = np.unique(matrix[np.triu_indices(names, 1)])
    if len(pairs) <= 1 and np.all(pairs >= 0):
        return Gaussian(float(pairs.sum()))
    return MatrixGaussian(jnp.asarray(matrix))
