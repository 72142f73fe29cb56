"""The optax loop that fits one expiry's kernel."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from elvjax.calibration.objective import Problem, Target
from elvjax.calibration.targets import Expiry
from elvjax.kernels.copula import Copula
from elvjax.numerics.least_squares import Optimum, minimise

Parameters = Float[np.ndarray | Array, " parameter"]

# A weighted rms error, in vol, above which the other starting points are worth their time.
_GOOD_ENOUGH = 2e-3
_TRIAL_STEPS = 10
_CORRECTIONS = 2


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

    def run(
        start: Parameters, targets: tuple[Target, ...], most: int = search.most_steps
    ) -> Optimum:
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
    # slower, the small gap between the two is added to the misfits, and the search goes on.
    if is_corrected(problem, expiry):
        found, loss = best, np.inf
        for remaining in reversed(range(_CORRECTIONS + 1)):
            targets = corrected_targets(problem, expiry, found.parameters, pattern)
            exact = run(found.parameters, targets, 1).loss
            # A clear rise means that the gap moves too much to be held fixed.
            if exact > 1.05 * loss:
                break
            best, loss = found, exact
            if remaining:
                found = run(found.parameters, targets)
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
    residuals = functools.partial(problem.residuals, targets=targets, pattern=pattern)
    return minimise(residuals, start, most_steps, optimizer)


def is_corrected(problem: Problem, expiry: Expiry) -> bool:
    return problem.settings.objective == "quotes" and "fourier" in expiry.schemes


def corrected_targets(
    problem: Problem,
    expiry: Expiry,
    parameters: Parameters,
    pattern: Float[np.ndarray, " sector"],
) -> tuple[Target, ...]:
    """The targets whose misfits at these parameters are those that pricing will give."""
    return tuple(
        dataclasses.replace(target, corrections=_gap(problem, parameters, target, pattern))
        if scheme == "fourier" and is_corrected(problem, expiry)
        else target
        for target, scheme in zip(expiry.targets, expiry.schemes, strict=True)
    )


@functools.partial(jax.jit, static_argnums=0)
def _gap(
    problem: Problem,
    parameters: Float[Array, " parameter"],
    target: Target,
    pattern: Float[Array, " sector"],
) -> Float[Array, " quote"]:
    copula = Copula.of(*problem.unpack(parameters, pattern))
    return target.misfit(copula, "fourier") - target.misfit(copula, "cumulants")
