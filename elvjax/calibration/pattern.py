"""From a correlation matrix to a pattern of market loadings and residual factors."""

import numpy as np
from jaxtyping import Float

from elvjax.kernels.pattern import FactorPattern
from elvjax.programs.padding import padded_size

MOST_FACTORS = 16
_MOST_COMMON_VARIANCE = 0.998
_TOLERANCE = 1e-4
_SMALL_MARKET = 100


def common_factors(
    matrix: Float[np.ndarray, "name name"], risks: Float[np.ndarray, " name"]
) -> Float[np.ndarray, "name common"]:
    """Return factor loadings A for which A A' is close to a correlation matrix off its diagonal.

    There are at most 17 factors, the strongest first, found by principal axis factoring. `risks`
    weight the names, so that those with most of the index's risk are fitted best.
    """
    from scipy.linalg import eigh

    names = len(matrix)
    roots = np.sqrt(np.maximum(risks / risks.mean(), 0.05))
    scales, kept = np.outer(roots, roots), min(MOST_FACTORS + 1, names)
    apart = matrix - np.diag(np.diag(matrix))
    common, loadings = np.abs(apart).max(axis=1), np.zeros((names, kept))
    for _ in range(100 if names <= _SMALL_MARKET else 4):
        reduced = scales * (apart + np.diag(common))
        values, vectors = eigh(reduced, subset_by_index=(names - kept, names - 1))
        loadings = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1] / roots[:, None]
        explained = np.sum(loadings**2, axis=1)
        before, common = common, np.minimum(explained, _MOST_COMMON_VARIANCE)
        loadings *= np.sqrt(common / (explained + 1e-300))[:, None]
        if np.abs(common - before).max() < _TOLERANCE:
            break
    return loadings


def factor_pattern(
    loadings: Float[np.ndarray, "name common"],
    risks: Float[np.ndarray, " name"],
    funds: Float[np.ndarray, "fund name"],
) -> FactorPattern:
    """Rotate factor `loadings` into a `FactorPattern`: market betas and residual factors.

    The market factor is the index's own return, so the residual factors cancel over the index.
    `risks` are each name's value in the index times its vol, and a row of `funds` is the same for
    one fund. Each fund gets a direction: the unit vector of its residual loadings.
    """
    market = risks @ loadings
    market /= np.linalg.norm(market) + 1e-300
    on_market = loadings @ market
    rest = loadings - np.outer(on_market, market)
    left, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    count = min(int(np.sum(sizes > 0.01)), MOST_FACTORS)
    residuals = np.zeros((len(risks), padded_size(count, 4)))
    residuals[:, :count] = left[:, :count] * sizes[None, :count]
    residuals *= np.where(residuals.max(axis=0) < -residuals.min(axis=0), -1.0, 1.0)[None, :]

    directions = funds @ residuals
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    angles = np.arctanh(on_market)
    typical = risks @ angles / risks.sum()
    betas = angles / typical if typical > 0.01 else np.ones(len(risks))
    return FactorPattern(betas, residuals / np.sqrt(1 - on_market**2)[:, None], directions)
