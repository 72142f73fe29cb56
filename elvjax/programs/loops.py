"""Loops whose derivatives are small programs."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import ArrayLike, Bool


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, with its intermediates worked out again in reverse mode, and not kept.

    A loop needs two kernels for each intermediate that it keeps, and a branch one more. Kernels are
    what compiling costs, so this makes a gradient's program smaller as well as its memory.
    """
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def map_where(
    function: Callable[[Any], Any], rows: Any, wanted: Bool[ArrayLike, " row"] | None, idle: Any
) -> Any:
    """`jax.lax.map` of a `recomputed` function, which gives `idle` for rows that are not wanted."""
    if wanted is None:
        return jax.lax.map(recomputed(function), rows)

    def if_wanted(pair: tuple[Any, Any]) -> Any:
        return jax.lax.cond(pair[0], recomputed(function), lambda _: idle, pair[1])

    return jax.lax.map(recomputed(if_wanted), (wanted, rows))
