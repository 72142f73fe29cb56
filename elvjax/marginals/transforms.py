"""Marginals from a characteristic function or a distribution function that the user supplies."""

from collections.abc import Callable
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from elvjax.errors import InputError
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.quantiles import from_rises
from elvjax.numerics import grid
from elvjax.numerics.cos import expand
from elvjax.numerics.normal import normal_cdf
from elvjax.numerics.roots import solve_rising
from elvjax.programs.precision import jit64, require_float64
from elvjax.programs.tracing import known_value

Function = Callable[[Array], Array]

# Further out a distribution function near 1 has too few digits left, so q goes on straight.
_REACH = 5.5
_SCORES = grid.COEFFICIENT_SCORES[np.abs(grid.COEFFICIENT_SCORES) <= _REACH]
_WIDEST = 200.0


def marginal_from_cdf(cdf: Function) -> Marginal:
    """The marginal of a stock with P(ln S <= x) = cdf(x), a continuous function in `jax.numpy`.

    Only the shape is kept: a marginal is of S/F, whatever the forward F.
    """
    require_float64()
    return _checked(
        *_from_cdf(_as_pytree(cdf)),
        "The distribution function must be of ln S, and rise without a step from 0 to 1.",
    )


def marginal_from_characteristic(
    characteristic: Function, terms: int = 4096, reach: float = 20.0
) -> Marginal:
    """The marginal of a stock with E[exp(i u ln S)] = characteristic(u), written in `jax.numpy`.

    `Heston(...).characteristic` and `Merton(...).characteristic` are two such functions. Only the
    shape is kept, as in `marginal_from_cdf`; `terms` and `reach` are as in `cos_cdf`.
    """
    require_float64()
    return _checked(
        *_from_characteristic(_as_pytree(characteristic), terms, reach),
        "The characteristic function must be 1 at 0 and die away within the cosine series. "
        "Check its parameters, or raise `terms` if its density has a narrow peak.",
    )


def _as_pytree(function: Function) -> Function:
    """The user's function as an argument for `jit`, after checking that JAX can trace it.

    A module's method keeps its parameters as arrays, so new values need no new program.
    """
    try:
        jax.eval_shape(lambda x: function(x), jax.ShapeDtypeStruct((2,), float))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "JAX cannot trace this function. Write it with jax.numpy and jax.scipy in place of "
            "numpy, scipy or math, and with jnp.where in place of `if`."
        ) from error
    is_module = isinstance(function, eqx.Module)
    return cast(Function, function if is_module else jax.tree_util.Partial(function))


def _checked(marginal: Marginal, sound: Bool[Array, ""], cure: str) -> Marginal:
    """The marginal if it is `sound`. Otherwise this raises or, under `jit`, gives NaN."""
    if known_value(sound) is np.False_:
        raise InputError(f"This function gives no distribution. {cure}")
    return Marginal(jnp.where(sound, marginal.log_slopes, jnp.nan))


def _inverted(cdf: Function, lower: Array | float, upper: Array | float) -> tuple[Marginal, Array]:
    """The marginal from the quantiles of `cdf`, and whether they were all found and rise."""
    targets = normal_cdf(_SCORES)
    values = solve_rising(cdf, targets, lower, upper)
    rises = jnp.diff(values)
    sound = jnp.all(jnp.abs(cdf(values) - targets) < 1e-8) & jnp.all(rises > 0)
    missing = (len(grid.COEFFICIENT_SCORES) - len(_SCORES)) // 2
    return from_rises(jnp.pad(rises, missing, mode="edge")), sound


@jit64
def _from_cdf(cdf: Function) -> tuple[Marginal, Array]:
    return _inverted(cdf, -_WIDEST, _WIDEST)


@partial(jit64, static=("terms",))
def _from_characteristic(function: Function, terms: int, reach: float) -> tuple[Marginal, Array]:
    series = expand(function, terms, reach)
    marginal, sound = _inverted(series.cdf, series.lower, series.upper)
    decayed = jnp.abs(function(series.frequencies[-1:])[0]) < 1e-3
    return marginal, sound & decayed & (jnp.abs(series.cdf(series.upper) - 1) < 1e-8)
