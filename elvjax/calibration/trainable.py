"""A model as unbounded parameters and back, for an optimiser of the user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from elvjax.calibration.assembly import with_parameters
from elvjax.calibration.objective import Problem
from elvjax.errors import InputError
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.template import KernelTemplate
from elvjax.model.model import Model, require_model
from elvjax.model.source import Origin, Settings
from elvjax.programs.tracing import at_once, is_traced

Parameters = Float[Any, "expiry parameter"]
Build = Callable[[Parameters], Model]


def trainable(model: Model) -> tuple[Parameters, Build]:
    """Return a model's kernels as unbounded `parameters`, and the function from them to it.

    `parameters` has a row for each of the kernels' expiries. For a calibrated model they are the
    very numbers that `calibrate` searched for, and any funds' come last. For any other they are its
    kernel's own fields, each reflected into its range.

    `build(parameters)` prices as the model does, and any other finite numbers give a valid model
    with the same marginals, dates and pattern. Its kernels are given and not fitted, so its vega
    holds them. Both work under `jit`, `grad` and `vmap`.
    """
    require_model(model)
    with at_once(model):
        problem, parameters = _as_fitted(model) or _as_given(model)
        return jnp.asarray(parameters), builder(model, problem, parameters.shape)


def builder(
    model: Model, problem: Problem, shape: tuple[int, ...], dear_methods: set[str] | None = None
) -> Build:
    """Return the function from parameters of this shape, as `problem` reads them, to the model."""
    origin = model.origin
    if model.source is not None:
        record, known = model.source.record, None if is_traced(model) else model
        origin = Origin(record.settings, record.template, shape[0], known, dear_methods)

    def build(parameters: Any) -> Model:
        if np.shape(parameters) != shape:
            raise InputError(
                f"These parameters have the shape {np.shape(parameters)}, and the model's have "
                f"{shape}. Give an array like that of elv.trainable; for a batch, use jax.vmap."
            )
        kernels = with_parameters(model.kernels, problem, jnp.asarray(parameters, float))
        return dataclasses.replace(model, kernels=kernels, source=None, origin=origin)

    return build


def _as_fitted(model: Model) -> tuple[Problem, Any] | None:
    """Return the calibration's own parameters, unless there are none or they were overwritten."""
    if model.source is None or not model.indices:
        return None
    record, parameters = model.source.record, model.source.solution.kernel_parameters
    problem = Problem.of(record.settings, model.kernels.pattern, record.template)
    if is_traced(model):
        return problem, parameters
    rebuilt = with_parameters(model.kernels, problem, parameters)
    return (problem, parameters) if _agree(rebuilt, model.kernels) else None


def _as_given(model: Model) -> tuple[Problem, Parameters]:
    """Return parameters for kernels that no calibration made: their own fields, end to end."""
    term, count = model.kernels, model.kernel_expiries
    like = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:]), term.kernels)
    template = KernelTemplate.of(like)
    problem = Problem.of(Settings(), term.pattern, template)
    parameters = jax.vmap(template.parameters)(term.kernels)
    if problem.fund_parameters:
        parameters = jnp.hstack([parameters, jnp.asarray(term.fund_parameters)])
    if not (is_traced(term) or _agree(with_parameters(term, problem, parameters), term)):
        ranges = ", ".join(f"{name} from {a:g} to {b:g}" for name, (a, b) in like.ranges.items())
        raise InputError(
            f"This {type(like).__name__} kernel is outside the ranges in which it can be trained: "
            f"{ranges}. Start from one inside them, with elv.with_kernel."
        )
    return problem, parameters[:count]


def _agree(first: KernelTerm, second: KernelTerm) -> bool:
    """Whether two term structures hold the same kernels, but for rounding."""
    (ours, shape), (theirs, other) = map(jax.tree.flatten, (first, second))
    pairs = zip(ours, theirs, strict=False)
    return shape == other and all(np.allclose(a, b, rtol=1e-7, atol=1e-8) for a, b in pairs)
