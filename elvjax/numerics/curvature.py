"""The second derivatives of a least-squares loss, and how its optimum moves with the data.

The loss is L(p, data) = |r(p, data)|^2 / 2. Its gradient g in p is zero at the optimum whatever the
data, so by the implicit function theorem the optimum moves by dp = -H^-1 (dg/d data) d data, where
H is the Hessian of L in p. Each `Curvature` is one way to form H.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Parameters = Float[Array, "..."]
Residuals = Callable[[Any, Any], Any]

# The share of the loss that a further step may promise to gain when the search has converged.
_TOLERANCE = 1e-8
# A point is near an optimum if a Gauss-Newton step promises no more than this share of the loss.
_NEAR_OPTIMUM, _SATURATED_LOGIT = 0.02, 5.5


@dataclass(frozen=True)
class Curvature:
    """How the loss's second derivatives are formed and solved with: here, as one dense matrix.

    A problem with structure, such as a block-tridiagonal one, overrides the methods and may
    hold its matrix as any pytree. `tolerance` is the share of the loss that a further step may
    promise to gain when the search has converged. With `secant`, which needs a dense matrix,
    Levenberg-Marquardt adds the estimate of `numerics.secant` to J'J once its progress slows.
    """

    tolerance: float = _TOLERANCE
    secant: bool = False

    def gauss_newton(
        self, residuals: Residuals, point: Parameters, data: Any
    ) -> tuple[Float[Array, ""], Parameters, Any]:
        """The loss, its gradient J'r and the matrix J'J, where J is the residuals' Jacobian."""

        def along(direction: Array) -> tuple[Array, Array]:
            flat = lambda point: residuals(point, data).ravel()  # noqa: E731
            return jax.jvp(flat, (point,), (direction.reshape(point.shape),))

        values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(point.size))
        return values @ values / 2, (slopes @ values).reshape(point.shape), slopes @ slopes.T

    def solve(self, matrix: Any, ridge: Float[ArrayLike, ""], right: Parameters) -> Parameters:
        """The x for which (matrix + ridge I) x = right."""
        shifted = matrix + ridge * jnp.eye(right.size)
        return jnp.linalg.solve(shifted, right.ravel()).reshape(right.shape)

    def mean_diagonal(self, matrix: Any) -> Float[Array, ""]:
        """The scale against which damping is measured."""
        return jnp.mean(jnp.diag(matrix))

    def optimum_change(
        self, residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array]
    ) -> Parameters:
        """The optimum's change -H^-1 dg, when the leaves of `data` at some places have `moves`."""
        systems = _newton_systems(residuals, point, data, moves, [1.0])[:2]
        hessian, mixed = jax.tree.map(lambda only: only[0], systems)
        return _newton_step(hessian, mixed, moves).reshape(point.shape)


class GaussNewton(Curvature):
    """A dense curvature whose optimum moves as that of the residuals' linearisation does."""

    def optimum_change(
        self, residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array]
    ) -> Parameters:
        """The optimum's change -(J'J)^-1 J' dr, where dr is the residuals' change with the data.

        It leaves out the residuals' own curvature, so it is near the exact change where they are
        small. With a ridge among them it is bounded, even at a point that is no optimum.
        """
        jacobian, change = _gauss_newton_system(residuals, point, data, moves)
        return -jnp.linalg.solve(jacobian.T @ jacobian, change).reshape(point.shape)


class BoundedCurvature(Curvature):
    """A dense curvature that is exact at a well-posed optimum, and else fades into Gauss-Newton."""

    def optimum_change(
        self, residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array]
    ) -> Parameters:
        """The optimum's change, with the `_curvature_share` of the residuals' own curvature."""
        (normal, hessian), mixed, (loss, gradient) = _newton_systems(
            residuals, point, data, moves, [0.0, 1.0]
        )
        share = _curvature_share(normal, hessian, loss, gradient, point)
        mixed = jax.tree.map(lambda both: both[0] + share * (both[1] - both[0]), mixed)
        return _newton_step(normal + share * (hessian - normal), mixed, moves).reshape(point.shape)


class ColumnCurvature(Curvature):
    """`BoundedCurvature` for many parameters, each of which moves few of the residuals.

    The residuals are linearised once, and then each column of a matrix is one pass of that linear
    map, in which a `sparse_map` skips what the column does not touch. No matrix has the data's
    size.
    """

    def gauss_newton(
        self, residuals: Residuals, point: Parameters, data: Any
    ) -> tuple[Float[Array, ""], Parameters, Any]:
        values, slopes = _columns(lambda point: residuals(point, data), point)
        return values @ values / 2, slopes @ values, slopes @ slopes.T

    def optimum_change(
        self, residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array]
    ) -> Parameters:
        gradient_at, leaves = jax.grad(_shared_loss, 1), jax.tree.leaves(data)
        loss, gradient, normal = self.gauss_newton(residuals, point, data)
        hessian = _columns(lambda point: gradient_at(residuals, point, data, 1.0), point)[1]
        share = _curvature_share(normal, hessian, loss, gradient, point)

        def of_data(moving: dict[int, Array]) -> Array:
            return gradient_at(residuals, point, _with_leaves(data, moving), share)

        change = jax.jvp(of_data, ({at: leaves[at] for at in moves},), (moves,))[1]
        return -jnp.linalg.solve(normal + share * (hessian - normal), change)


def _columns(
    function: Callable[[Array], Array], point: Float[Array, " n"]
) -> tuple[Float[Array, " m"], Float[Array, "n m"]]:
    """A function's value, and its derivative along each parameter in turn."""
    values, linear = jax.linearize(function, point)
    return values, jax.lax.map(linear, jnp.eye(len(point)))


def _shared_loss(residuals: Residuals, point: Parameters, data: Any, share: Any) -> Array:
    """A loss whose Hessian is J'J and that `share` of the residuals' own curvature.

    The residuals are measured from the rest of their present values.
    """
    values = residuals(point, data)
    return jnp.sum((values - (1 - share) * jax.lax.stop_gradient(values)) ** 2) / 2


def _curvature_share(*system: Array) -> Float[Array, ""]:
    """The most of the residuals' own curvature that keeps the Hessian above half of J'J.

    The `system` is J'J, the Hessian, the loss, its gradient and the point. The share is 0 at a
    point that is no optimum, and near a logit's upper bound, where that curvature holds over no
    real move.
    """
    normal, hessian, loss, gradient, point = jax.lax.stop_gradient(system)
    unit = jnp.linalg.inv(jnp.linalg.cholesky(normal))
    least = jnp.linalg.eigvalsh(unit @ hessian @ unit.T)[0]
    is_optimum = jnp.sum((unit @ gradient) ** 2) <= 2 * _NEAR_OPTIMUM * loss
    share = is_optimum * 0.5 / jnp.maximum(1 - least, 0.5)
    return share * jnp.clip(_SATURATED_LOGIT - point.max(), 0.0, 1.0)


def _with_leaves(data: Any, moving: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(data)
    return structure.unflatten([moving.get(at, leaf) for at, leaf in enumerate(leaves)])


def _newton_systems(
    residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array], shares: list[float]
) -> tuple[Array, dict[int, Array], tuple[Array, Array]]:
    """The loss's Hessian H and its gradient's derivatives in the data, at each of the `shares`.

    Mixed partials commute, so differentiating the loss's gradients in the parameters and in the
    data along each parameter gives both, for the `_shared_loss`. The loss and its gradient at the
    last share come too.
    """
    leaves, size = jax.tree.leaves(data), point.size

    def loss(point: Array, moving: dict[int, Array], share: Array) -> Array:
        return _shared_loss(residuals, point, _with_leaves(data, moving), share)

    def column(row: tuple[Array, Array, Array]) -> Any:
        def gradients(flat: Array) -> Any:
            moving = {at: leaves[at] for at in moves}
            return jax.value_and_grad(loss, (0, 1))(flat.reshape(point.shape), moving, row[2])

        (value, (gradient, _)), (_, columns) = jax.jvp(gradients, (row[0],), (row[1],))
        return columns, (value, gradient.ravel())

    # A loop is a far smaller program than a batch. Were the point not among its rows, JAX would
    # lift half of the pass out of it, and keep every intermediate.
    points = jnp.tile(point.ravel(), (len(shares) * size, 1))
    rows = points, np.tile(np.eye(size), (len(shares), 1)), np.repeat(shares, size)
    (hessians, mixed), here = jax.lax.map(column, rows)

    def by_share(columns: Array) -> Array:
        return jnp.moveaxis(columns.reshape(len(shares), size, *columns.shape[1:]), 1, -1)

    last = jax.tree.map(lambda rows: rows[-1], here)
    return hessians.reshape(-1, size, size), jax.tree.map(by_share, mixed), last


def _newton_step(hessian: Array, mixed: dict[int, Array], moves: dict[int, Array]) -> Array:
    change = sum(jnp.tensordot(move, mixed[at], move.ndim) for at, move in moves.items())
    return -jnp.linalg.solve(hessian, jnp.asarray(change))


def _gauss_newton_system(
    residuals: Residuals, point: Parameters, data: Any, moves: dict[int, Array]
) -> tuple[Array, Array]:
    """The residuals' Jacobian J, and J' times their change dr with the data."""
    leaves = jax.tree.leaves(data)

    def of_data(moving: dict[int, Array]) -> Array:
        return residuals(point, _with_leaves(data, moving)).ravel()

    change = jax.jvp(of_data, ({at: leaves[at] for at in moves},), (moves,))[1]
    jacobian = jax.jacfwd(residuals)(point, data).reshape(-1, point.size)
    return jacobian, change @ jacobian
