"""The guards of public building blocks: against float32, and against a silent NaN."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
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
    """`jax.jit` that refuses to trace with float64 off. `static` names the static arguments.

    Any other whole numbers, alone or in arrays or lists, become floats, but for a `seed` or a
    `call`.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        require_float64()
        given = signature.bind(*args, **kwargs).arguments
        kept = {name: given.pop(name) for name in (*static, "seed", "call") if name in given}
        return function(**kept, **{name: _as_floats(value) for name, value in given.items()})

    return cast(Function, jax.jit(guarded, static_argnames=static))


def _as_floats(value: Any) -> Any:
    array = jnp.asarray(value) if type(value) in (list, tuple) else value
    is_whole = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jnp.integer)
    return jnp.asarray(array, float) if is_whole else array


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
