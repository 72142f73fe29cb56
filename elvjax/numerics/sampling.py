"""Seeded normal draws for Monte Carlo and randomised quasi-Monte Carlo, and means over them.

The Sobol points are SciPy's. Its documentation credits the direction numbers to Joe and Kuo (2008),
Constructing Sobol sequences with better two-dimensional projections. We randomise them by a digital
shift alone: an exclusive or of each coordinate with random bits. There is no scrambling.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from elvjax.errors import InputError, unknown
from elvjax.programs.devices import map_over_devices
from elvjax.programs.tracing import at_once, concrete_check, on_host

Sampling = Literal["sobol", "random"]

_FEWEST_REPLICATES = 24
_NUMBERS_PER_BLOCK = 2**17
_FEWEST_PER_BLOCK = 256
_MOST_NUMBERS = 2**19
_MOST_PILOT_POINTS = 4096
_MOST_PATHS = 2**32
_SOBOL_DIMENSIONS = 21201


class Estimate(NamedTuple):
    """A sampled mean and its standard error: numbers, arrays or pytrees of them."""

    value: Any
    std_error: Any


class NormalBlock(eqx.Module):
    """One block of a sampler's points, which can be drawn a few dimensions at a time.

    Every array has the dimension as its first axis, so a slice of the arrays is the same block in
    fewer dimensions. A Sobol point is the exclusive or of its dimension's `seeds` with the
    `directions` that the bits of the point's number select. Random points have no directions, and
    a key for each dimension as their seeds.
    """

    seeds: Array
    directions: UInt32[Array, "*dimension bit"] | None
    size: int = eqx.field(static=True)

    def draw(self) -> Float[Array, "dimension path"]:
        """Independent standard normals, with the paths along the last axis."""
        if self.directions is None:
            bits = jax.vmap(lambda key: jax.random.bits(key, (self.size,), jnp.uint32))(self.seeds)
        else:
            directions = self.directions.T[:, :, None]
            bits = self.seeds[:, None] ^ _combined(directions, jnp.arange(self.size)[None, :])
        return _to_normal(jnp.broadcast_to(bits, (len(self.seeds), self.size)))


class Sampler(eqx.Module):
    """Independent replicates, each a power of two of points that are drawn block by block.

    A Sobol replicate is the start of the sequence under its own random digital shift. Points of
    one replicate are not independent, so only the scatter between replicates measures the error.
    If `active` is given, only the replicates that it marks are drawn.
    """

    seed: Int[ArrayLike, ""]
    dimensions: int = eqx.field(static=True)
    sampling: Sampling = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    active: Bool[ArrayLike, " replicate"] | None = None

    @staticmethod
    def of(dimensions: int, paths: int, seed: Any = 0, sampling: Sampling = "sobol") -> "Sampler":
        """A sampler of at least `paths` points, and at most about 4% more, in `dimensions`.

        There are at least 24 replicates, or one for each point if there are fewer points than that.
        """
        if sampling not in ("sobol", "random"):
            raise unknown("sampling", sampling, ("sobol", "random"))
        if not (isinstance(paths, numbers.Real) and 2 <= paths <= _MOST_PATHS and paths % 1 == 0):
            raise InputError(f"Paths must be a whole number from 2 to 2^32, not {paths}.")
        seed = whole_seed(seed)
        if sampling == "sobol" and dimensions > _SOBOL_DIMENSIONS:
            raise InputError(
                f"Sobol points have at most {_SOBOL_DIMENSIONS} dimensions, and this needs "
                f"{dimensions}. Use sampling='random'."
            )
        points = _power_of_two_below(int(paths) // _FEWEST_REPLICATES)
        fitting = max(_power_of_two_below(_NUMBERS_PER_BLOCK // dimensions), _FEWEST_PER_BLOCK)
        # A long path takes a smaller block still, so that memory stays the same.
        block_size = min(points, fitting, max(_power_of_two_below(_MOST_NUMBERS // dimensions), 16))
        replicates = -(-int(paths) // points)
        return Sampler(seed, dimensions, sampling, replicates, points // block_size, block_size)

    @staticmethod
    def single(dimensions: int, points: int, seed: Any) -> "Sampler":
        """A power of two of points in one block, for a method that needs them all at once.

        They are Sobol points if there are not too many dimensions for that.
        """
        sampling = "sobol" if dimensions <= _SOBOL_DIMENSIONS else "random"
        return Sampler(seed, dimensions, sampling, 1, 1, _power_of_two_below(points))

    def pilot(self) -> "Sampler":
        """One block of about an eighth as many points, independent of these, to fit controls on."""
        points = min(
            max(self.paths // 8, 512), _MOST_PILOT_POINTS, 4 * _MOST_NUMBERS // self.dimensions
        )
        seed = jax.random.bits(self.key(jnp.array(2**31 - 1), 0), (), jnp.uint32).astype(int)
        return Sampler(seed, self.dimensions, self.sampling, 1, 1, _power_of_two_below(points))

    @property
    def paths(self) -> int:
        return self.replicates * self.blocks * self.block_size

    def key(self, replicate: Array, block: Array | int) -> PRNGKeyArray:
        """The random key that belongs to one block of one replicate."""
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed), replicate), block)

    def normals(self, replicate: Array, block: Array) -> Float[Array, "path dimension"]:
        """Normals for one block of one replicate. Sobol's first dimensions are the most even."""
        shape = (self.block_size, self.dimensions)
        if self.sampling == "random":
            return _to_normal(jax.random.bits(self.key(replicate, block), shape, jnp.uint32))
        shift, directions = self._sobol_block(replicate, block)
        bits = _combined(directions[:, None], jnp.arange(self.block_size)[:, None]) ^ shift[None]
        return _to_normal(jnp.broadcast_to(bits, shape))

    def block(self, replicate: Array, block: Array) -> NormalBlock:
        """One block of one replicate, not yet drawn, for paths that draw a time step at a time."""
        if self.sampling == "random":
            keys = jax.random.split(self.key(replicate, block), self.dimensions)
            return NormalBlock(keys, None, self.block_size)
        shift, directions = self._sobol_block(replicate, block)
        return NormalBlock(shift, jnp.asarray(directions.T), self.block_size)

    def _sobol_block(
        self, replicate: Array, block: Array
    ) -> tuple[UInt32[Array, " dimension"], UInt32[np.ndarray, "bit dimension"]]:
        """The block's first point under the replicate's shift, and the directions within it."""
        directions = _sobol_directions(self.dimensions, self.blocks * self.block_size)
        low_bits = self.block_size.bit_length() - 1
        shift = jax.random.bits(self.key(replicate, 0), (self.dimensions,), jnp.uint32)
        return shift ^ _combined(directions[low_bits:], block), directions[:low_bits]


def estimate(
    function: Callable[[Float[Array, "path dimension"]], Any], sampler: Sampler
) -> Estimate:
    """The mean of `function`, which maps normals to a pytree of values with a leading path axis."""
    return summarise(replicate_means(lambda *place: function(sampler.normals(*place)), sampler))


def replicate_means(function: Callable[[Array, Array], Any], sampler: Sampler) -> Any:
    """Each replicate's mean of `function(replicate, block)` over its paths.

    One block is held at a time, under differentiation too. Every draw depends on its replicate
    and block alone, so the result does not depend on the number of devices. A replicate that is
    not active gets the mean of those that are.
    """

    def block_mean(replicate: Array, block: Array) -> Any:
        return jax.tree.map(lambda values: values.mean(axis=0), function(replicate, block))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def replicate_mean(replicate: Array) -> Any:
        if sampler.blocks == 1:
            return block_mean(replicate, jnp.array(0))
        one = jax.checkpoint(functools.partial(block_mean, replicate))  # pyright: ignore
        means = jax.lax.map(one, jnp.arange(sampler.blocks))
        return jax.tree.map(lambda values: values.mean(axis=0), means)

    replicates = jnp.arange(sampler.replicates)
    if sampler.active is None:
        return map_over_devices(replicate_mean, replicates)
    active, shapes = jnp.asarray(sampler.active), jax.eval_shape(replicate_mean, replicates[0])

    def idle(_: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, shapes)

    def filled(means: Array) -> Array:
        drawn = jnp.expand_dims(active, range(1, means.ndim))
        return jnp.where(drawn, means, means.sum(axis=0, keepdims=True) / active.sum())

    def if_active(replicate: Array) -> Any:
        return jax.lax.cond(active[replicate], replicate_mean, idle, replicate)

    return jax.tree.map(filled, map_over_devices(if_active, replicates))


def summarise(replicates: Any) -> Estimate:
    """The mean over independent replicates, and its standard error std / sqrt(their number).

    `replicates` is a pytree of each one's means, with the replicate as the leading axis.
    """

    def std_error(means: Array) -> Array:
        return jnp.std(jax.lax.stop_gradient(means), axis=0, ddof=1) / math.sqrt(len(means))

    mean = jax.tree.map(lambda means: means.mean(axis=0), replicates)
    return Estimate(mean, jax.tree.map(std_error, replicates))


def whole_seed(seed: Any) -> Int[ArrayLike, ""]:
    """A seed, checked, or the seed that a JAX key stands for: `jax.random.key(n)` is n."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and not seed.shape:
        with at_once(seed):
            seed = jax.random.key_data(seed)[-2:]
    if getattr(seed, "dtype", None) == np.uint32 and np.shape(seed) == (2,):
        high, low = on_host(seed).astype(np.int64)
        return (high % 2**31) << 32 | low
    _check_seed(seed)
    return seed


@concrete_check
def _check_seed(seed: Any) -> None:
    is_key = isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
    if is_key or np.ndim(seed) or np.asarray(seed).dtype.kind not in "iu" or seed < 0:
        raise InputError(
            f"The seed must be a whole number from 0 to 2^63, or one JAX key, not {seed}."
        )


def _power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def _to_normal(bits: UInt32[Array, "*n"]) -> Float[Array, "*n"]:
    """Standard normals from uniform 32-bit numbers, by the inverse distribution function.

    The midpoints of 2^24 equal slices are exact in float32, whose inverse is three times as quick
    and good to 1e-7. They reach 5.4 standard deviations.
    """
    odd = (bits.view(jnp.int32) >> 7) | 1
    return math.sqrt(2) * jax.lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24).astype(float)


def _combined(directions: UInt32[Array | np.ndarray, "bit ..."], index: Array) -> Array:
    """The exclusive or of the directions that the bits of `index` select."""
    total = jnp.zeros((), jnp.uint32)
    for bit, direction in enumerate(directions):
        total ^= jnp.where((index >> bit) & 1, direction, jnp.uint32(0))
    return total


@functools.lru_cache(maxsize=16)
def _sobol_directions(dimensions: int, points: int) -> UInt32[np.ndarray, "bit dimension"]:
    """Sobol direction numbers as 32-bit integers, enough to generate the first `points` points.

    They are read off SciPy's unscrambled sequence as its points number 1, 2, 4 and so on, whose
    exclusive ors give all the others.
    """
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    engine.random(1)
    rows = np.zeros((points.bit_length() - 1, dimensions))
    for bit in range(len(rows)):
        if skipped := 2**bit - engine.num_generated:
            engine.fast_forward(skipped)
        rows[bit] = engine.random(1)[0]
    return (rows * 2.0**32).astype(np.uint32)
