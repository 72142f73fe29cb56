"""Correlated shocks, as one common shock and a residual."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from elvjax.kernels.gaussian import correlation_root

_DAMPING = 0.01
_FEW_NAMES = 4


class CorrelationFamily(eqx.Module):
    """The correlation matrices C(c) = c 11' + (1 - c) R, for c from 0 to 1.

    c is the share of each name's variance that comes from one shock common to all. C(1) is perfect
    correlation, and C(`given`) is the matrix that the family was built from. R = `residual`
    `residual`' is singular: it is as far from perfect correlation as that line can go. For n names
    with one correlation between all, R holds -1 / (n - 1).
    """

    given: Float[Array, ""]
    residual: Float[Array, "name other"]

    @staticmethod
    def through(matrix: Float[Array, "name name"]) -> "CorrelationFamily":
        """Return the family C(c) = c 11' + (1 - c) R that equals `matrix` at c = `given`.

        `given` is 1 / (1' matrix^-1 1), the largest share of variance that one shock common to all
        names can carry. R comes from a Householder reflection of the matrix's Cholesky factor.
        """
        root = correlation_root(matrix)
        direction = solve_triangular(root, jnp.ones(len(root)), lower=True)
        given = 1 / (direction @ direction)
        normal = direction * jnp.sqrt(given) + (np.arange(len(root)) == 0)
        reflected = root - jnp.outer(root @ normal, normal) * (2 / (normal @ normal))
        residual = reflected[:, 1:] / jnp.sqrt(jnp.maximum(1 - given, 1e-100))
        return CorrelationFamily(given, residual)

    def shocks(
        self, common: Float[Array, "*#path"], normals: Float[Array, "name path"]
    ) -> Float[Array, "name path"]:
        """Return standard normals with the correlation matrix C(`common`), from independent ones.

        The first row of `normals` is the shock common to all names. For one name it is returned as
        is.
        """
        if len(normals) == 1:
            return normals
        shared, own = jnp.sqrt(common) * normals[0], jnp.sqrt(1 - common).reshape(1, -1)
        return shared[None] + own * (self.residual @ normals[1:])

    def on_paths(self, paths: int) -> Callable[[Float[Array, "name path"]], Array]:
        """Return `shocks` at the given correlation, as a function for use at many steps.

        For a few names it has the loadings on every path, so that a gradient sums over the paths
        once and not at each step.
        """
        loadings = self.shocks(self.given, jnp.eye(len(self.residual)))
        if len(loadings) > _FEW_NAMES:
            return lambda normals: loadings @ normals
        columns = [jnp.tile(column[:, None], (1, paths)) for column in loadings.T]
        return lambda normals: sum(
            one * row[None] for one, row in zip(columns, normals, strict=True)
        )  # pyright: ignore

    def normals_for(
        self, common: Float[Array, "*#path"], shocks: Float[Array, "name path"]
    ) -> Float[Array, "name path"]:
        """Return the normals that `shocks` come from, damped where they would have to be large.

        That is in the directions in which the correlation matrix is nearly singular.
        """
        if len(shocks) == 1:
            return shocks
        loadings = jnp.pad(self.residual, ((0, 0), (1, 0)), constant_values=1.0)
        gram = loadings.T @ loadings + _DAMPING * jnp.eye(len(shocks))
        parts = jnp.linalg.solve(gram, loadings.T) @ shocks
        shares = jnp.where(
            np.arange(len(shocks))[:, None] == 0, *jnp.atleast_2d(common, 1 - common)
        )
        return parts * jnp.sqrt(shares) / (shares + _DAMPING)

    def variance_range(
        self, exposures: Float[Array, "name path"]
    ) -> tuple[Float[Array, " path"], Float[Array, " path"]]:
        """Return a portfolio's variance on each path at the family's least correlation and at 1.

        These are e' C(0) e and e' C(1) e, where `exposures` e are the weights times the vols.
        """
        return name_sum((self.residual.T @ exposures) ** 2), name_sum(exposures) ** 2

    def variance(
        self, common: Float[Array, "*#path"], exposures: Float[Array, "name path"]
    ) -> Float[Array, " path"]:
        """Return a portfolio's variance e' C e on each path, at the correlation C(`common`).

        The `exposures` e are the names' weights times their vols.
        """
        apart, together = self.variance_range(exposures)
        return apart + common * (together - apart)

    def mean_correlation(self, common: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return the mean off-diagonal entry of the correlation matrix C(c), at c = `common`.

        For a single name there is no such entry, and the result has no meaning.
        """
        names = len(self.residual)
        least = (jnp.sum(self.residual.sum(axis=0) ** 2) - names) / max(names * (names - 1), 1)
        return least + common * (1 - least)


def name_sum(values: Float[Array, "name path"]) -> Float[Array, " path"]:
    """Return the sum of `values` over the names, which are the first axis.

    Up to 8 rows are added one by one, since XLA can fuse additions but not a reduction.
    """
    return sum(values, jnp.zeros(values.shape[1])) if len(values) <= 8 else values.sum(axis=0)
