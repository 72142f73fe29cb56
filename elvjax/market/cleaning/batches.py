"""Jitted work in batches of one size, so that every market reuses the same programs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elvjax.programs.padding import pad_with_last


def in_batches(function: Callable[..., Any], *arrays: np.ndarray, size: int) -> np.ndarray:
    """Apply an elementwise `function` to arrays of one length, in padded batches of `size`."""
    count = len(arrays[0])
    results = [
        function(*(pad_with_last(array[at : at + size], size) for array in arrays))
        for at in range(0, count, size)
    ]
    return np.concatenate(results)[:count] if results else np.zeros(0)
