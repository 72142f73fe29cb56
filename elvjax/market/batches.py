"""Jitted work in batches of one size, so that every market reuses the same programs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from elvjax.numerics.padding import pad_with_last

BATCH = 512


def in_batches(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of arrays, or trees of them, whose first axis has any length; as NumPy arrays."""
    leaves, tree = jax.tree.flatten(arguments)
    size = len(leaves[0])
    if size == 0:
        leaves = [np.ones((1, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    results = [
        function(*tree.unflatten([pad_with_last(leaf[at : at + BATCH], BATCH) for leaf in leaves]))
        for at in range(0, max(size, 1), BATCH)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)
