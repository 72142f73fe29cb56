"""A secant estimate of the part of a least-squares Hessian that Gauss-Newton leaves out.

The Hessian of |r|^2 / 2 is J'J + S, where S is the sum of each residual times its own Hessian. If
the residuals stay large at the optimum, S matters along flat directions, and Gauss-Newton converges
only linearly. S is learnt here from the change in the gradient over each step, by the update of
Dennis, Gay and Welsch's NL2SOL. Taking its right-hand side from gradients alone, so that no
Jacobian need be kept, is a variation of ours.

Source: Dennis, Gay and Welsch (1981), An Adaptive Nonlinear Least-Squares
Algorithm.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " parameter"]
Matrix = Float[Array, "parameter parameter"]


def secant_update(estimate: Matrix, gauss_newton: Matrix, step: Vector, change: Vector) -> Matrix:
    """The estimate of S after a `step` s over which the gradient had the `change` y.

    `gauss_newton` is J'J averaged over the step. The old `estimate` is first shrunk if it is too
    large along s. With m = y - (J'J + S) s and a = y / y's, it then becomes

        S + m a' + a m' - (m's) a a',

    which obeys the secant equation (J'J + S) s = y. If y's <= 0 it is only shrunk.
    """
    wanted, bend = change - gauss_newton @ step, change @ step
    size = jnp.abs(step @ wanted) / (jnp.abs(step @ estimate @ step) + 1e-300)
    shrunk = jnp.minimum(size, 1.0) * estimate
    miss, along = wanted - shrunk @ step, change / bend
    update = jnp.outer(miss, along) + jnp.outer(along, miss) - miss @ step * jnp.outer(along, along)
    updated = shrunk + jnp.where(bend > 0, update, 0.0)
    return jnp.where(jnp.isfinite(updated).all(), updated, estimate)


def is_positive_definite(matrix: Matrix, ridge: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether matrix + ridge I has a Cholesky factor."""
    return jnp.isfinite(jnp.linalg.cholesky(matrix + ridge * jnp.eye(len(matrix)))).all()
