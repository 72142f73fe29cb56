"""The optax loop that fits one expiry's kernel."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from elvjax.basket.quadrature import Scheme
from elvjax.calibration.objective import Problem, Target
from elvjax.calibration.targets import Expiry
from elvjax.kernels.copula import Copula
from elvjax.numerics.least_squares import Optimum, minimise

# A weighted rms error, in vol, above which the other starting points are worth their time.
_GOOD_ENOUGH = 2e-3
_TRIAL_STEPS = 10
_MOST_CORRECTIONS = 8


class Search(NamedTuple):
    optimizer: optax.GradientTransformation | None
    most_steps: int


def fit_kernel(
    problem: Problem,
    expiry: Expiry,
    pattern: Float[np.ndarray, " sector"],
    search: Search,
    earlier: Float[np.ndarray, " parameter"] | None,
) -> Optimum:
    """The best optimum found, with the steps of all attempts."""
    steps = 0

    def run(start: np.ndarray, targets: tuple[Target, ...], most: int = search.most_steps) -> Optimum:
        nonlocal steps
        found = _minimise(problem, search.optimizer, start, targets, pattern, most)
        found = jax.device_get(found)
        steps += found.steps
        return found

    starts = problem.starts()
    best = run(starts[0] if earlier is None else earlier, expiry.targets)
    by_quotes = problem.settings.objective == "quotes"
    total_weight = sum(np.sum(np.square(np.asarray(target.weights))) for target in expiry.targets)
    for start in starts[1:] if earlier is None else ():
        if by_quotes and 2 * best.loss > _GOOD_ENOUGH**2 * total_weight:
            trial = run(start, expiry.targets, min(_TRIAL_STEPS, search.most_steps))
            if trial.loss < 0.9 * best.loss:
                best = run(trial.parameters, expiry.targets)

    # The search runs on cumulants. Where prices will come from the exact scheme, which is far
    # slower, the gap between the two is added to the misfits until it stops changing.
    targets = expiry.targets
    for _ in range(_MOST_CORRECTIONS if by_quotes and "fourier" in expiry.schemes else 0):
        targets, change = _corrected(problem, expiry.schemes, best.parameters, targets, pattern)
        if change < 2e-6:
            break
        best = run(best.parameters, targets)
    return best._replace(steps=np.asarray(steps))  # pyright: ignore[reportArgumentType]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _minimise(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    start: Float[Array, " parameter"],
    targets: tuple[Target, ...],
    pattern: Float[Array, " sector"],
    most_steps: int,
) -> Optimum:
    schemes: tuple[Scheme, ...] = ("cumulants",) * len(targets)
    residuals = functools.partial(problem.residuals, targets=targets, pattern=pattern)
    return minimise(functools.partial(residuals, schemes=schemes), start, most_steps, optimizer)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _corrected(
    problem: Problem,
    schemes: tuple[Scheme, ...],
    parameters: Float[Array, " parameter"],
    targets: tuple[Target, ...],
    pattern: Float[Array, " sector"],
) -> tuple[tuple[Target, ...], Float[Array, ""]]:
    copula = Copula.of(*problem.unpack(parameters, pattern))
    corrected, change = [], jnp.zeros(())
    for target, scheme in zip(targets, schemes, strict=True):
        gap = target.misfit(copula, scheme) - target.misfit(copula, "cumulants")
        change = jnp.maximum(change, jnp.abs(target.weights * (gap - target.corrections)).max())
        corrected.append(eqx.tree_at(lambda target: target.corrections, target, gap))
    return tuple(corrected), change
