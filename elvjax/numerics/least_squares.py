"""Nonlinear least squares by any optax optimiser, with derivatives from the optimality condition.

No derivative passes through the steps of a search: `curvature` has the implicit function theorem.

Source: Blondel and others (2022), Efficient and Modular Implicit Differentiation.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.errors import InputError
from elvjax.numerics.curvature import Curvature, Parameters, Residuals
from elvjax.numerics.secant import is_positive_definite, secant_update

_LONGEST_STEP = 1.0
# The share of the loss that a further step may promise to gain when optax has converged, and the
# share at which it stops short of its last step.
_FIRST_ORDER_TOLERANCE, _FIRST_ORDER_END = 1e-4, 1e-9
_NEGLIGIBLE_LOSS = 1e-20
_STEPS_BETWEEN_TESTS = 10
# Gauss-Newton is left alone for as long as a step changes the loss by more than this share.
_FAST_PROGRESS = 0.2


class Optimum(NamedTuple):
    """The best point that a search saw. `losses` has the loss at each step, and then NaN."""

    parameters: Float[Any, "..."]
    loss: Float[Any, "*batch"]
    steps: Int[Any, "*batch"]
    converged: Bool[Any, "*batch"]
    losses: Float[Any, "*batch step"]


def unseen_optimum(start: Parameters, history: int) -> Optimum:
    """The record of a search that has not yet begun, with room for `history` losses."""
    no_losses = jnp.full(history, jnp.nan, float)
    return Optimum(start, jnp.array(jnp.inf, float), jnp.array(0, int), jnp.array(False), no_losses)


def _loss(residuals: Residuals, point: Parameters, data: Any) -> Float[Array, ""]:
    """Half the sum of squared residuals."""
    return jnp.sum(residuals(point, data) ** 2) / 2


_DENSE = Curvature()


def least_squares(
    residuals: Residuals,
    start: Float[ArrayLike, "..."],
    data: Any,
    most_steps: Int[ArrayLike, ""],
    optimizer: Any = None,
    curvature: Curvature = _DENSE,
    history: int = 0,
    tolerance: Float[ArrayLike, ""] | None = None,
) -> Optimum:
    """Minimise |residuals(parameters, data)|^2 / 2 from `start`, and return the best point seen.

    The parameters found are differentiable in `data`, which must hold every traced array that
    `residuals` reads. `optimizer` is any optax optimiser, or None for Levenberg-Marquardt. The
    search has converged when a Gauss-Newton step promises to gain a negligible share of the loss.
    The length of a step is never the test, since a schedule that starts at zero takes none.
    The losses of the first `history` steps are kept. For Levenberg-Marquardt, `tolerance` replaces
    the curvature's own share, and may be traced.
    """
    point, fixed = jax.lax.stop_gradient((jnp.asarray(start, float), data))
    unseen = unseen_optimum(point, history)
    if optimizer is None:
        share = curvature.tolerance if tolerance is None else tolerance
        found = _levenberg_marquardt(residuals, unseen, fixed, most_steps, curvature, share)
    else:
        found = _descend(residuals, unseen, fixed, most_steps, curvature, optimizer)
    return found._replace(parameters=at_optimum(residuals, found.parameters, data, curvature))


def minimise(
    residuals: Callable[[Any], Any],
    start: Float[ArrayLike, "..."],
    most_steps: Int[ArrayLike, ""],
    optimizer: Any = None,
) -> Optimum:
    """`least_squares` for residuals of the parameters alone, where no derivative is wanted."""
    return least_squares(lambda point, _: residuals(point), start, (), most_steps, optimizer)


def at_optimum(
    residuals: Residuals,
    parameters: Float[ArrayLike, "..."],
    data: Any,
    curvature: Curvature = _DENSE,
    is_sound: Bool[ArrayLike, ""] | None = None,
) -> Parameters:
    """`parameters`, an optimum that is already known, with the optimum's derivatives in `data`.

    They are NaN if `is_sound` is false, since a search that stopped short has no optimum to follow.
    """
    known = jax.lax.stop_gradient(jnp.asarray(parameters))
    found = _implicit(residuals, curvature, known, data)
    return found if is_sound is None else _undefined_unless(is_sound, found)


@jax.custom_jvp
def _undefined_unless(is_sound: Bool[ArrayLike, ""], values: Parameters) -> Parameters:
    return values


_undefined_unless.defjvps(None, lambda move, _, ok, __: move * jnp.where(ok, 1.0, jnp.nan))


def searches_by_row(search: Callable[..., Any], *rows: Any) -> Any:
    """`search(*row)` for each row of the arrays in turn, with no derivative.

    Under `vmap` the batch's members take turns too. In step, all would wait for the slowest search,
    and would take both sides of every branch that skips padding.
    """
    in_turn = sequential_vmap(lambda rows: jax.lax.map(lambda row: search(*row), rows))
    return in_turn(jax.lax.stop_gradient(rows))


def check_optimizer(name: str, optimizer: Any) -> None:
    """Refuse anything but None or an optax optimiser that a search can run."""
    if optimizer is None:
        return
    cure = "Give an optax optimiser, such as optax.adam(0.05) or optax.lbfgs()."
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"{name} is {optimizer!r}. {cure}")
    try:
        jax.eval_shape(lambda start: minimise(jnp.sin, start, 1, optimizer), np.ones(2))
    except Exception as error:  # an optimiser is the user's own code, and may raise anything
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{name} cannot step one array of parameters from its loss and gradient "
            f"({type(error).__name__}: {cause}). {cure}"
        ) from error


def optimizer_name(optimizer: Any) -> str:
    """A name for messages. An optax optimiser has none, so it is read off its state's classes."""
    if optimizer is None:
        return "Levenberg-Marquardt"
    state = jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((1,), float))
    parts = re.findall(r"(?:ScaleBy)?([A-Z]\w*?)State\(", repr(state))
    named = ", ".join(dict.fromkeys(part.lower() for part in parts if part != "Empty"))
    return f"the optax optimiser ({named})" if named else "the optax optimiser"


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residuals: Residuals, curvature: Curvature, point: Parameters, data: Any) -> Array:
    """The identity on an optimum, whose derivative rule is the implicit function theorem."""
    return point


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    residuals: Residuals, curvature: Curvature, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # Calling the rule again makes higher derivatives follow the optimum too.
    point, data = _implicit(residuals, curvature, *primals), primals[1]
    moves = {
        at: move
        for at, move in enumerate(jax.tree.leaves(tangents[1]))
        if not isinstance(move, SymbolicZero)
    }
    return point, curvature.optimum_change(residuals, point, data, moves)


def _after_step(best: Optimum, point: Parameters, loss: Array, better: Array) -> Optimum:
    """The search's record with one more step: the loss at `point`, kept if it is `better`."""
    return Optimum(
        jnp.where(better, point, best.parameters),
        jnp.where(better, loss, best.loss),
        best.steps + 1,
        best.converged,
        jnp.where(jnp.arange(jnp.size(best.losses)) == best.steps, loss, best.losses),
    )


class _TrustRegion(NamedTuple):
    """The quadratic model at the best point, the next point to try, and the gain it promises."""

    gradient: Array
    matrix: Any
    secant: Array | None
    damping: Array
    trial: Array
    promised: Array


def _levenberg_marquardt(
    residuals: Residuals,
    unseen: Optimum,
    data: Any,
    most_steps: Any,
    curvature: Curvature,
    tolerance: Any,
) -> Optimum:
    """Damped Gauss-Newton steps s = -(J'J + ridge I)^-1 J'r, at one Jacobian a step.

    The damping falls when a step gains what it promised, and rises when a step is refused. The
    rule is after Nielsen (1999), Damping Parameter in Marquardt's Method. Its
    limits are ours: a fall to a tenth at most, and a fixed rise by six.
    """
    linearised = jax.jit(functools.partial(curvature.gauss_newton, residuals))

    def step(carry: tuple[Optimum, _TrustRegion]) -> tuple[Optimum, _TrustRegion]:
        best, region = carry
        loss, *here = linearised(region.trial, data)
        finite = jnp.isfinite(loss + sum(jnp.sum(leaf) for leaf in jax.tree.leaves(here)))
        better = finite & (loss < best.loss)
        ratio = jnp.minimum((best.loss - loss) / region.promised, 1.0)
        damping = region.damping * jnp.where(better, jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.1), 6)
        gradient, matrix = jax.tree.map(
            functools.partial(jnp.where, better), tuple(here), (region.gradient, region.matrix)
        )
        ridge = damping * curvature.mean_diagonal(matrix) + 1e-300
        secant, model = region.secant, matrix
        if secant is not None:
            taken, change = region.trial - best.parameters, here[0] - region.gradient
            secant = secant_update(secant, (here[1] + region.matrix) / 2, taken, change)
            slow = jnp.abs(best.loss - loss) < _FAST_PROGRESS * best.loss
            model += (slow & is_positive_definite(matrix + secant, ridge / 2)) * secant
        best = _after_step(best, region.trial, loss, better)

        move = -curvature.solve(model, ridge, gradient)
        share = 1 / jnp.maximum(jnp.abs(move).max() / _LONGEST_STEP, 1.0)
        descent = -jnp.vdot(gradient, move)
        promised = share * descent - share**2 * (descent - ridge * jnp.vdot(move, move)) / 2
        # A small promise counts if it is undamped, or if the last step fell well short of its own.
        earned = finite & ((ratio < 0.75) | (damping < 1e-6)) & (best.loss < jnp.inf)
        converged = earned & (promised <= tolerance * best.loss + _NEGLIGIBLE_LOSS)
        # A step that had to be shortened was too little damped.
        damping /= jnp.maximum(share, 0.1) ** 2
        trial = best.parameters + share * move
        region = _TrustRegion(gradient, matrix, secant, damping, trial, promised + 1e-300)
        return best._replace(converged=converged), region

    def going(carry: tuple[Optimum, _TrustRegion]) -> Array:
        best = carry[0]
        hopeless = (best.steps > 0) & jnp.isinf(best.loss)
        return ~(best.converged | hopeless) & (best.steps < most_steps)

    start = jnp.asarray(unseen.parameters)
    gradient, matrix = jax.tree.map(jnp.zeros_like, linearised.eval_shape(start, data)[1:])
    secant = matrix if curvature.secant else None
    region = _TrustRegion(gradient, matrix, secant, jnp.array(1e-3), start, jnp.array(1.0))
    return jax.lax.while_loop(going, step, (unseen, region))[0]


def _descend(
    residuals: Residuals,
    unseen: Optimum,
    data: Any,
    most_steps: Any,
    curvature: Curvature,
    optimizer: Any,
) -> Optimum:
    """Run an optax optimiser, and every few steps test the best point for convergence.

    The test is the gain g'(J'J)^-1 g / 2 that a Gauss-Newton step would promise from there.
    """
    rule = optax.with_extra_args_support(optimizer)
    loss_at = jax.jit(lambda point: _loss(residuals, point, data))

    def step(carry: tuple[Optimum, Any, Any]) -> tuple[Optimum, Any, Any]:
        best, point, state = carry
        loss, gradient = jax.value_and_grad(loss_at)(point)
        updates, state = rule.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=loss_at
        )
        best = _after_step(best, point, loss, loss < best.loss)
        return best, optax.apply_updates(point, updates), state

    def steps_and_test(carry: tuple[Optimum, Any, Any, Array]) -> tuple[Optimum, Any, Any, Array]:
        until = jnp.minimum(carry[0].steps + _STEPS_BETWEEN_TESTS, most_steps)
        best, point, state = jax.lax.while_loop(lambda now: now[0].steps < until, step, carry[:3])
        loss, gradient, matrix = curvature.gauss_newton(residuals, best.parameters, data)
        ridge = 1e-10 * curvature.mean_diagonal(matrix) + 1e-300
        promised = jnp.vdot(gradient, curvature.solve(matrix, ridge, gradient)) / 2
        converged, is_done = (
            (promised <= share * loss + _NEGLIGIBLE_LOSS) & jnp.isfinite(loss)
            for share in (_FIRST_ORDER_TOLERANCE, _FIRST_ORDER_END)
        )
        return best._replace(converged=converged), point, state, is_done

    def going(carry: tuple[Optimum, Any, Any, Array]) -> Array:
        best, point, _, is_done = carry
        return ~is_done & (best.steps < most_steps) & jnp.isfinite(point).all()

    start = jnp.asarray(unseen.parameters)
    begun = unseen, start, rule.init(start), jnp.array(False)
    return jax.lax.while_loop(going, steps_and_test, begun)[0]
