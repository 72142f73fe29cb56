"""Independent Brownian motions, drawn one step at a time from Sobol points.

The sampler's first dimensions, which are its most even, fix each motion at the ends of a few equal
spans of time, by the Brownian bridge construction. Given W at the times l and r, W(m) between them
is normal, with its mean on the straight line between the two and the variance
(m - l) (r - m) / (r - l). Within a span the motion is then drawn forward, given where it must end:
with D still to go in the time tau, a step of length dt is

    dW = D dt / tau + sqrt(dt (tau - dt) / tau) Z.

So only the spans' ends are held in memory, however many steps there are.

Source: Caflisch, Morokoff and Owen (1997), Valuation of mortgage-backed
securities using Brownian bridges to reduce effective dimension.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.engines.paths.times import nearest
from elvjax.numerics.sampling import NormalBlock

# A gradient keeps at most about this many states. Beyond that it repeats segments of the steps.
_MOST_KEPT = 2**24

_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def normals_needed(steps: int, factors: int) -> int:
    """Return the normals that `scan_steps` takes: for each motion, one a step and one a span."""
    return (_spans(factors) + steps) * factors


def scan_steps(
    advance: Callable[[Any, Any, Float[Array, "factor path"]], tuple[Any, Any]],
    state: Any,
    inputs: Any,
    times: Float[Array, " time"],
    block: NormalBlock,
    factors: int,
) -> tuple[Any, Any]:
    """Run `advance(state, input, shocks)` over the steps between `times`, as `lax.scan` does.

    `shocks` are the increments of `factors` Brownian motions over the root of the step's length:
    independent standard normals, drawn from `block`. Returns the last state and the stacked
    outputs. Each step is recomputed in reverse mode, so only its state is stored.
    """
    times, steps, count = jax.lax.stop_gradient(times), len(times) - 1, _spans(factors)
    leading = jax.tree.map(lambda leaf: leaf[: count * factors], block)
    by_step = jax.tree.map(
        lambda leaf: leaf[count * factors :].reshape(steps, factors, *leaf.shape[1:]), block
    )
    # Even spans end on a note's dates, where the best dimensions then fix the levels that matter.
    lasts = nearest(times, times[-1] * np.arange(1, count + 1) / count).at[-1].set(steps)
    knots = times[lasts]
    widths = jnp.maximum(jnp.diff(knots, prepend=0.0), 1e-100)
    to_ends = np.tri(count) @ (jnp.sqrt(widths)[:, None] * bridge_rotation(widths))
    ends = (to_ends @ leading.draw().reshape(count, -1)).reshape(count, factors, block.size)

    spans = jnp.sum(lasts[None, :] <= np.arange(steps)[:, None], axis=1)
    lengths = jnp.maximum(jnp.diff(times), 1e-100)
    left = jnp.maximum(knots[spans] - times[:-1], lengths)
    # A step of no length keeps a shock of its own, which rounding in the motion must not swamp.
    pulls = jnp.where(lengths > 1e-50, lengths / left, 0.0)

    def draw(motion: Array, law: tuple) -> tuple[Array, Array]:
        points, span, root, pull = law
        shocks = (ends[span] - motion) * (pull / root) + jnp.sqrt(1 - pull) * points.draw()
        return motion + root * shocks, shocks

    # Each step draws the shocks of the next. XLA would otherwise draw them anew for each use.
    @_checkpoint
    def step(carry: tuple, now: tuple) -> tuple[tuple, Any]:
        (state, (motion, shocks)), (given, next_law) = carry, now
        state, output = advance(state, given, shocks)
        return (state, draw(motion, next_law)), output

    laws = (by_step, spans, jnp.sqrt(lengths), pulls)
    first = draw(jnp.zeros((factors, block.size)), jax.tree.map(lambda leaf: leaf[0], laws))
    following = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), laws)
    scan = jax.lax.scan if steps * factors * block.size <= _MOST_KEPT else _scan_in_segments
    (state, _), outputs = scan(step, (state, first), (inputs, following))
    return state, outputs


def bridge_rotation(lengths: Float[Array, " span"]) -> Float[Array, "span normal"]:
    """Return the orthogonal matrix of the Brownian bridge over spans of these `lengths`.

    It maps independent normals to each span's increment over the root of its length. The first
    normal sets the path's end, and each other one a midpoint between two points already set.
    """
    left, right = _halves(len(lengths))
    tilts = left / (lengths @ left)[None, :] - right / (lengths @ right)[None, :]
    columns = jnp.sqrt(lengths)[:, None] * jnp.pad(tilts, ((0, 0), (1, 0)), constant_values=1.0)
    return columns / jnp.linalg.norm(columns, axis=0, keepdims=True)


def _spans(factors: int) -> int:
    """Return the number of spans: 8, or more for so few motions that good dimensions are left."""
    return {1: 32, 2: 16}.get(factors, 8)


def _scan_in_segments(step: Callable, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """Return `lax.scan`'s results, with a gradient that keeps about the root of the states."""
    steps = len(jax.tree.leaves(inputs)[0])
    size = next(n for n in range(math.isqrt(steps), 0, -1) if steps % n == 0)
    segments = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), inputs)
    carry, outputs = jax.lax.scan(
        _checkpoint(functools.partial(jax.lax.scan, step)), carry, segments
    )
    return carry, jax.tree.map(lambda leaf: leaf.reshape(steps, *leaf.shape[2:]), outputs)


@functools.cache
def _halves(spans: int) -> Float[np.ndarray, "2 span split"]:
    """Return two 0/1 matrices that mark the spans left and right of each bridge midpoint.

    The bridge halves the run of spans, then each half, and so on. Column k of the first matrix
    marks the left half of split k, and of the second matrix its right half.
    """
    sides, stretches = [], [np.arange(spans)]
    for stretch in stretches:
        halves = np.array_split(stretch, 2)
        sides.append([np.isin(np.arange(spans), half) for half in halves])
        stretches += [half for half in halves if len(half) > 1]
    return np.transpose(sides, (1, 2, 0)).astype(float)
