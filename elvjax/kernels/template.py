"""A user's own kernel as a vector of numbers that a calibration can move."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.kernel import Kernel


class KernelTemplate(NamedTuple):
    """A kernel's pytree structure, and its leaves end to end. It can be a static argument.

    The entries of float leaves are `free`, and whole numbers are held. Any numbers give a valid
    kernel: a field that leaves its `Kernel.ranges` is reflected back into it, and those of a
    correlation matrix are the rows of its root.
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
        leaves = map(jnp.reshape, jnp.split(flat, ends), self.shapes)
        return _bounded(self.structure.unflatten(leaves))

    def parameters(self, kernel: Kernel) -> Float[Array, " parameter"]:
        """The numbers from which `kernel` makes this one again."""
        leaves = [kernel.root()] if isinstance(kernel, MatrixGaussian) else jax.tree.leaves(kernel)
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])[np.flatnonzero(self.free)]

    def start(self) -> Float[np.ndarray, " parameter"]:
        """The free entries as they were given."""
        return np.compress(self.free, self.values)


def _bounded(kernel: Kernel) -> Kernel:
    """The valid kernel that one of unbounded numbers stands for."""
    if isinstance(kernel, MatrixGaussian):
        products = kernel.correlation @ kernel.correlation.T
        products += 1e-12 * jnp.eye(len(products))
        scales = jax.lax.rsqrt(jnp.diag(products))
        return MatrixGaussian(products * jnp.outer(scales, scales))

    def reflected(path: Any, leaf: Array) -> Array:
        if (limits := kernel.ranges.get(getattr(path[0], "name", ""))) is None:
            return leaf
        low, high = limits
        span = high - low
        folded = high - jnp.abs((leaf - low) % (2 * span) - span)
        return jnp.where((leaf >= low) & (leaf <= high), leaf, jnp.clip(folded, low, high))

    return jax.tree.map_with_path(reflected, kernel)


def _is_list_of_numbers(node: Any) -> bool:
    listed = type(node) in (list, tuple) and len(node) > 0
    return listed and all(isinstance(item, numbers.Real) for item in node)


def _is_real(array: np.ndarray) -> bool:
    return array.dtype.kind in "fiub"
