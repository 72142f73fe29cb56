"""Checking and repairing correlations that a user gives."""

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, warn

_ROUNDING = 1e-10


def valid_correlation(
    matrix: Float[np.ndarray, "name name"], repair: bool = False
) -> Float[np.ndarray, "name name"]:
    """The matrix if it is a correlation matrix; else an error.

    With `repair`, the nearest valid matrix is returned instead, with a warning.
    """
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
    repaired = nearest_correlation(matrix)
    warn(
        f"The correlation matrix had the eigenvalue {lowest:.3g} and was repaired; "
        f"its entries moved by at most {np.abs(repaired - matrix).max():.3g}."
    )
    return repaired


def nearest_correlation(matrix: Float[np.ndarray, "name name"]) -> Float[np.ndarray, "name name"]:
    """The correlation matrix that is nearest to a symmetric `matrix` in the Frobenius norm.

    It projects in turn onto the positive semidefinite matrices and onto those with a unit diagonal,
    with Dykstra's correction, for at most 200 rounds. A last rescaling makes the diagonal exactly
    1.

    Source: Higham (2002), Computing the nearest correlation matrix: a problem
    from finance.
    """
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
