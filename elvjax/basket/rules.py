"""Points and weights for expectations over several independent normals.

A rule comes in batches. Each is a whole rule in itself, and the mean of the first 2, 4, 8, ... is a
finer one. Those fall into four groups, whose scatter measures the error.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from elvjax.basket.legs import FEW_LEGS, SOME_LEGS

GROUPS = 4
_BATCHES = 64
_LATTICE_POINTS, _SOBOL_POINTS = 144, 512
_GOLDEN = (5**0.5 - 1) / 2
# The multiples of (1, 19) / 2^n lie evenly in the unit square, for every n up to 6.
_GENERATOR = np.array([1, 19])

Rule = tuple[Float[Array, "point dimension"], Float[Array, " point"]]


def most_batches(legs: int) -> int:
    """How many batches the rule for so many legs has. Sampling would be quicker than more."""
    return _BATCHES if legs <= 8 else _BATCHES // 4 if legs <= SOME_LEGS else _BATCHES // 8


def groups_of(legs: int, count: Int[Array, ""]) -> Int[Array, " batch"]:
    """The group of each of the first `count` batches.

    A lattice's groups are runs of batches, each a finer lattice. Sobol's are its four sequences.
    """
    batches = jnp.arange(most_batches(legs))
    return batches // (count // GROUPS) if legs <= FEW_LEGS else batches % GROUPS


def lattice_rule(batch: Int[ArrayLike, ""]) -> Rule:
    """The trapezoid rule in two dimensions, on a shifted square lattice of spacing 1 in a disc.

    It converges geometrically for a smooth integrand. The lattice is turned to the golden slope, so
    that its points fall evenly along either axis, and a sharp bend across one is resolved too.
    """
    points, weights = _lattices()
    return jnp.asarray(points)[batch], jnp.asarray(weights)[batch]


def sobol_rule(dimensions: int, batch: Int[Any, ""]) -> Rule:
    """One block of a scrambled Sobol sequence, and then its mirror image.

    The batches take turns among four sequences of SciPy's, which are scrambled independently.
    """
    digits, shifts = map(jnp.asarray, _sobol_digits(dimensions))
    points = ndtri(((digits[batch % GROUPS] ^ shifts[batch][None, :]) + 0.5) / 2.0**32)
    return jnp.concatenate([points, -points]), jnp.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


@functools.cache
def _lattices() -> tuple[Float[np.ndarray, "batch point 2"], Float[np.ndarray, "batch point"]]:
    """Every batch of `lattice_rule`. The shifts follow the van der Corput sequence."""
    bits = np.arange(_BATCHES.bit_length() - 1)
    fractions = (np.arange(_BATCHES)[:, None] >> bits & 1) @ 0.5 ** (bits + 1)
    shifts = np.outer(fractions, _GENERATOR) % 1 @ [1, 1j]
    side = np.arange(-9, 10)
    points = shifts[:, None] + (side[:, None] + 1j * side[None, :]).ravel()
    nearest = np.argsort(np.abs(points), axis=1, kind="stable")[:, :_LATTICE_POINTS]
    points = np.take_along_axis(points, nearest, axis=1) * np.exp(1j * np.arctan(_GOLDEN))
    weights = np.exp(-(np.abs(points) ** 2) / 2)
    return np.stack([points.real, points.imag], -1), weights / weights.sum(axis=1, keepdims=True)


@functools.cache
def _sobol_digits(
    dimensions: int,
) -> tuple[UInt32[np.ndarray, "group point dimension"], UInt32[np.ndarray, "batch dimension"]]:
    """Each sequence's first block in binary digits, and what turns it into each batch, by xor."""
    from scipy.stats import qmc

    sequences = [qmc.Sobol(dimensions, bits=32, rng=seed) for seed in range(GROUPS)]

    def next_block(batch: int) -> np.ndarray:
        return (sequences[batch % GROUPS].random(_SOBOL_POINTS // 2) * 2.0**32).astype(np.uint32)

    digits = np.stack([next_block(batch) for batch in range(GROUPS)])
    firsts = [*digits[:, 0], *(next_block(batch)[0] for batch in range(GROUPS, _BATCHES))]
    return digits, np.stack(firsts) ^ np.tile(digits[:, 0], (_BATCHES // GROUPS, 1))
