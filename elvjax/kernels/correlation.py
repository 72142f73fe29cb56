"""Checking and repairing correlations that a user gives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, warn
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.numerics.precision import is_traced

_ROUNDING = 1e-10


def gaussian_kernel(
    correlation: Any, names: int, repair: bool = False
) -> Gaussian | MatrixGaussian:
    """The kernel for a number or a matrix: one that quadrature can price wherever there is one."""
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


def valid_correlation(
    matrix: Float[np.ndarray, "name name"], repair: bool = False
) -> Float[np.ndarray, "name name"]:
    """The matrix if it is a correlation matrix; else an error or, on request, the nearest one."""
    wrong = ~(np.abs(matrix) <= 1 + 1e-6) | (np.abs(matrix - matrix.T) > 1e-6)
    wrong |= np.diag(np.abs(np.diag(matrix) - 1) > 1e-6)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"The correlation matrix holds {matrix[row, column]:g} in row {row + 1}, column "
            f"{column + 1}. Make it symmetric, with a diagonal of 1 and entries from -1 to 1."
        )
    matrix = np.where(np.eye(len(matrix), dtype=bool), 1.0, (matrix + matrix.T) / 2)
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest >= -_ROUNDING:
        return matrix
    if not repair:
        raise InputError(
            f"No stocks can have these correlations: the matrix has the eigenvalue {lowest:.3g}. "
            "Correct it, or pass --repair-correlation (repair_correlation=True) to use the "
            "nearest valid matrix."
        )
    repaired = _nearest_correlation(matrix)
    warn(
        f"The correlation matrix had the eigenvalue {lowest:.3g} and was repaired; "
        f"its entries moved by at most {np.abs(repaired - matrix).max():.3g}."
    )
    return repaired


def _nearest_correlation(matrix: Float[np.ndarray, "name name"]) -> Float[np.ndarray, "name name"]:
    """Alternating projections with Dykstra's correction (Higham, 2002)."""
    correction, unit, valid = np.zeros_like(matrix), matrix, matrix
    for _ in range(200):
        values, vectors = np.linalg.eigh(unit - correction)
        valid = (vectors * np.maximum(values, 0.0)) @ vectors.T
        correction = valid - (unit - correction)
        unit = np.where(np.eye(len(matrix), dtype=bool), 1.0, valid)
        if np.abs(unit - valid).max() < 1e-8:
            break
    scale = np.sqrt(np.diag(valid))
    return valid / np.outer(scale, scale)
