"""A user's own kernel as a vector of numbers that a calibration can move."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError
from elvjax.kernels.kernel import Kernel


class KernelTemplate(NamedTuple):
    """A kernel's pytree structure, and its leaves end to end. It can be a static argument.

    The entries of float leaves are `free`, and are fitted without bounds. Whole numbers are held.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    values: tuple[float, ...]
    free: tuple[bool, ...]

    @staticmethod
    def of(kernel: Kernel) -> "KernelTemplate":
        """Flatten a kernel. It is an `InputError` if a leaf is not real, or none is a float."""
        name = type(kernel).__name__
        leaves, structure = jax.tree.flatten(kernel, is_leaf=_is_list_of_numbers)
        arrays = [np.asarray(leaf) for leaf in leaves]
        if odd := [leaf for leaf, array in zip(leaves, arrays, strict=True) if not _is_real(array)]:
            raise InputError(
                f"The {name} kernel holds {odd[0]!r}, which is not a real number or array. Declare "
                "that field with equinox.field(static=True)."
            )
        free = tuple(array.dtype.kind == "f" for array in arrays for _ in range(array.size))
        if not any(free):
            raise InputError(f"The {name} kernel has nothing to fit. Give it floats, such as 1.0.")
        values = tuple(float(value) for array in arrays for value in array.flat)
        return KernelTemplate(structure, tuple(array.shape for array in arrays), values, free)

    def kernel(self, parameters: Float[ArrayLike, " parameter"]) -> Kernel:
        """The kernel with these numbers in its free entries."""
        flat = jnp.array(self.values).at[np.flatnonzero(self.free)].set(parameters)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1]
        return self.structure.unflatten(map(jnp.reshape, jnp.split(flat, ends), self.shapes))

    def start(self) -> Float[np.ndarray, " parameter"]:
        """The free entries as they were given."""
        return np.compress(self.free, self.values)


def _is_list_of_numbers(node: Any) -> bool:
    listed = type(node) in (list, tuple) and len(node) > 0
    return listed and all(isinstance(item, numbers.Real) for item in node)


def _is_real(array: np.ndarray) -> bool:
    return array.dtype.kind in "fiub"
