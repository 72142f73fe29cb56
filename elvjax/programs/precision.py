"""The guards of public building blocks: against float32, and against a silent NaN."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from elvjax.errors import InputError
from elvjax.programs.tracing import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "elvjax needs float64: in float32 densities and gammas are noise. Call "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1."
        )


def jit64(function: Function, static: tuple[str, ...] = ()) -> Function:
    """`jax.jit` that refuses to trace with float64 off. `static` names the static arguments."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        require_float64()
        return function(*args, **kwargs)

    return cast(Function, jax.jit(guarded, static_argnames=static))


def explaining_nan(jitted: Function, explain: Callable[..., None]) -> Function:
    """A jitted function that hands its arguments to `explain`, which raises, if it gives a NaN.

    Under a caller's `jit` or `vmap` nothing can raise, and the NaN stays.
    """

    @functools.wraps(jitted)
    def checked(*args: Any, **kwargs: Any) -> Any:
        result = jitted(*args, **kwargs)
        known = jax.lax.stop_gradient(result) if is_traced(result) else result
        if not is_traced(known) and any(np.isnan(x).any() for x in jax.tree.leaves(known)):
            explain(*args, **kwargs)
        return result

    vars(checked).update({name: getattr(jitted, name) for name in ("lower", "trace", "eval_shape")})
    return cast(Function, checked)
