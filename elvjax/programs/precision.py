"""The guard that refuses to work in float32."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from elvjax.errors import InputError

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
