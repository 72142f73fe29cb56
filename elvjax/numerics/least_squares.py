"""Least squares by any optax optimiser, and the derivative of the optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Vector = Float[Array, " parameter"]

_LONGEST_STEP = 1.0
_STEP_TOLERANCE = 1e-5
_GAIN_TOLERANCE = 1e-8
_DIFFERENCE = 2e-5


class Optimum(NamedTuple):
    parameters: Vector
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Best(NamedTuple):
    """The best point so far, and the fall in loss that the last step from it promised."""

    point: Vector
    loss: Array
    gradient: Vector
    curvature: Float[Array, "parameter parameter"]
    damping: Array
    promised: Array


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps as an optax optimiser. It needs `value` and `curvature` = J'J.

    A step that raises the loss is taken back by the next update, so each step costs one Jacobian.
    The damping follows Nielsen's rule (1999).
    """

    def init(params: Any) -> _Best:
        zero, size = jnp.zeros(()), len(params)
        return _Best(params, zero + jnp.inf, params * 0, jnp.eye(size), zero + 1e-3, zero + 1)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _Best]:
        loss, curvature = extra["value"], extra["curvature"]
        better = (loss < state.loss) & jnp.isfinite(curvature).all()
        gain = jnp.minimum((state.loss - loss) / state.promised, 1.0)
        damping = state.damping * jnp.where(better, jnp.maximum(1 - (2 * gain - 1) ** 3, 0.1), 6.0)
        here = _Best(params, loss, updates, curvature, damping, state.promised)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), here, state)
        ridge = damping * jnp.mean(jnp.diag(best.curvature)) * jnp.eye(len(params))
        step = -cho_solve((jnp.linalg.cholesky(best.curvature + ridge), True), best.gradient)
        # A step that has to be shortened was too little damped.
        excess = jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1.0)
        step, damping = step / excess, damping * jnp.minimum(excess, 10.0) ** 2
        promised = -step @ (best.gradient + best.curvature @ step / 2) + 1e-300
        return best.point + step - params, best._replace(damping=damping, promised=promised)

    return optax.GradientTransformationExtraArgs(init, update)


def minimise(
    residuals: Callable[[Vector], Float[Array, " residual"]],
    start: Vector,
    most_steps: Int[ArrayLike, ""],
    optimizer: optax.GradientTransformation | None = None,
) -> Optimum:
    """Minimise half the sum of squares in a `while_loop`, and return the best point seen."""
    second_order = optimizer is None
    rule = levenberg_marquardt() if optimizer is None else optax.with_extra_args_support(optimizer)

    def loss_at(point: Vector) -> Array:
        return jnp.sum(residuals(point) ** 2) / 2

    def evaluate(point: Vector) -> tuple[Array, Vector, dict[str, Any]]:
        if not second_order:
            loss, gradient = jax.value_and_grad(loss_at)(point)
            return loss, gradient, {"grad": gradient, "value_fn": loss_at}
        values, slopes = jax.vmap(
            lambda direction: jax.jvp(residuals, (point,), (direction,)), out_axes=(None, 0)
        )(jnp.eye(len(point)))
        return values @ values / 2, slopes @ values, {"curvature": slopes @ slopes.T}

    def step(carry: tuple[Vector, Any, Optimum]) -> tuple[Vector, Any, Optimum]:
        point, state, best = carry
        loss, gradient, extra = evaluate(point)
        updates, state = rule.update(gradient, state, point, value=loss, **extra)
        moved: Any = optax.apply_updates(point, updates)
        better = loss < best.loss
        kept = jnp.where(better, point, best.parameters)
        still = jnp.abs(moved - kept).max() < _STEP_TOLERANCE
        flat = jnp.abs(best.loss - loss) < _GAIN_TOLERANCE * loss
        if isinstance(state, _Best):
            # An almost undamped step that promises so little is not worth its Jacobian.
            flat |= (state.promised < _GAIN_TOLERANCE * loss) & (state.damping < 1e-5)
        loss = jnp.where(better, loss, best.loss)
        return moved, state, Optimum(kept, loss, best.steps + 1, (still | flat) & (loss < jnp.inf))

    def going(carry: tuple[Vector, Any, Optimum]) -> Array:
        return ~carry[2].converged & (carry[2].steps < most_steps)

    unseen = Optimum(start, jnp.array(jnp.inf), jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(going, step, (start, rule.init(start), unseen))[2]


def through_optimum(
    residuals: Callable[[Vector, Any], Float[Array, " residual"]],
    optimum: Vector,
    data: Any,
    cotangent: Vector,
) -> Any:
    """Carry a gradient in the optimum back to the data, by the implicit function theorem.

    The loss's gradient g is 0 at the optimum whatever the data, so d optimum = -H^-1 dg. Mixed
    partials commute, so the change of both gradients along each parameter gives H and dg. Central
    differences take that change to about 1e-8, in a program that compiles in a third of the time.
    """
    gradients = jax.grad(lambda point, data: jnp.sum(residuals(point, data) ** 2) / 2, (0, 1))
    moves = _DIFFERENCE * jnp.eye(len(optimum))
    points = optimum + jnp.concatenate([moves, -moves])
    hessian, mixed = jax.tree.map(
        lambda rows: jnp.subtract(*jnp.split(rows, 2)) / (2 * _DIFFERENCE),
        jax.lax.map(lambda point: gradients(point, data), points),
    )
    weights = -jnp.linalg.solve(hessian, cotangent)
    return jax.tree.map(lambda rows: jnp.tensordot(weights, rows, 1), mixed)
