"""Conditional means over particles, taken in bins of a table and then smoothed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.engines.paths import tables

BINS = 24
# A bin's value is tied to each neighbour's as firmly as this many particles would pull on it.
_STIFFNESS = 10.0


def bin_sums(
    places: Float[Array, "row path"], values: Float[Array, "row path"]
) -> Float[Array, "row bin"]:
    """Return the sums of the paths' `values` in each row's bins, at `places` from `tables.locate`.

    A path is shared between its two nearest bins in proportion to its nearness (linear binning), so
    the sums are differentiable in the paths.
    """
    cells, parts = tables.cells_at(places, BINS)
    whole, upper = (
        jnp.zeros(len(places) * BINS).at[cells].add(amounts, **tables.UNCHECKED).reshape(-1, BINS)
        for amounts in (values, parts * values)
    )
    return jnp.pad(whole - upper, ((0, 0), (0, 1))) + jnp.pad(upper, ((0, 0), (1, 0)))


def whittaker_means(
    totals: Float[Array, "row bin"], weights: Float[Array, "row bin"], stands_for: float
) -> Float[Array, "row bin"]:
    """Return each bin's mean, `totals` / `weights`, smoothed so sparse bins follow neighbours.

    The result f minimises sum w (f - total / w)^2 + stiffness sum (f[k + 1] - f[k])^2, which is
    Whittaker smoothing. It is flat where there are no particles. Each particle `stands_for` so
    many.

    Source: Eilers (2003), A perfect smoother.
    """
    below = jnp.full(totals.shape, -_STIFFNESS / stands_for).at[:, 0].set(0.0)
    above = below[:, ::-1]
    diagonal = weights - below - above
    return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, totals[..., None])[..., 0]


def to_nodes(by_bin: Float[Array, "row bin"]) -> Float[Array, "row node"]:
    """Return rows of values at the bins, interpolated linearly to a table's nodes."""
    distances = np.arange(BINS + 1)[:, None] - BINS * tables.NODE_PLACES.clip(0, 1)[None, :]
    return by_bin @ np.maximum(1 - np.abs(distances), 0.0)
