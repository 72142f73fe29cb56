"""Two derivatives of the mean of a sampled function whose kinks and jumps are not known.

The likelihood ratio method differentiates a density in place of the payoff. See Broadie and
Glasserman (1996), Estimating Security Price Derivatives Using Simulation. We
apply it to a smoothing kernel around each path, and not to the model's own density.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

# The smoothing kernel is 2 N(0, w^2) - N(0, 2 w^2), which has no variance. The width w is this
# share of each input's scale. With a few inputs the bias would soon exceed the noise, so beyond
# these paths it shrinks as their sixth root.
_WIDTH, _USUAL_PATHS = 0.2, 16_384
_WIDTHS, _KERNEL = _WIDTH * np.sqrt([1.0, 2.0]), np.array([2.0, -1.0])
_MOST_INPUTS_BY_RULE = 3
_PAIRS = 16


def with_smoothed_derivatives(
    function: Callable[[Array], Array],
    x: Float[Array, "input path"],
    scales: Float[Array, "input 1"],
    paths: int = _USUAL_PATHS,
) -> Float[Array, "output path"]:
    """`function(x)` exactly, with the derivatives of the function smoothed by a Gaussian kernel.

    The smoothed function is g(x) = E f(x + w Z). About a point x0 it equals the mean of
    f(x0 + w Z) L, where L = exp(Z.u - |u|^2 / 2) is the likelihood ratio for u = (x - x0) / w. Only
    L depends on x, so autodiff gives every derivative of g without one of f. Where f has a slope,
    its tangent serves as a control variate, which leaves noise only near kinks and jumps.

    Averaged over the paths the bias is of order w^4, as long as the density of x is smooth over
    `scales`. Values that the function closes over keep their ordinary derivatives. `paths`
    counts those of all blocks.
    """
    if len(x) <= _MOST_INPUTS_BY_RULE:
        scales *= min(_USUAL_PATHS / paths, 1.0) ** (1 / 6)
    fixed, scales = jax.lax.stop_gradient((x, scales))
    value = function(fixed)
    # A closure over traced values must pass them as arguments to a custom derivative.
    converted, closed = jax.closure_convert(function, fixed)

    @jax.custom_jvp
    def correction(x: Array, scales: Array, closed: list) -> Array:
        return jnp.zeros_like(value)

    @correction.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        x, scales, closed = primals
        slopes = _slopes(lambda x: converted(x, *closed), x, scales)
        return correction(*primals), jnp.sum(slopes * tangents[0][None], axis=1)

    return value + correction(x, scales, closed)


def _slopes(
    function: Callable[[Array], Array],
    x: Float[Array, "input path"],
    scales: Float[Array, "input 1"],
) -> Float[Array, "output input path"]:
    """The smoothed function's gradient, as a function of x that can be differentiated again."""
    fixed = jax.lax.stop_gradient(x)
    value, pullback = jax.vjp(function, fixed)
    # Any control is unbiased, so one gradient serves for the sum of the outputs.
    tangent = jnp.nan_to_num(pullback(jnp.ones_like(value))[0], posinf=0.0, neginf=0.0)
    last = (jnp.arange(len(value)) == len(value) - 1)[:, None]
    normals, weights = _normals(*x.shape)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(total: Array, node: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, width, weight = node
        z = normals(index)
        shift, u = width * scales * z, (x - fixed) / (width * scales)
        rest = function(fixed + shift) - value - last * jnp.sum(tangent * shift, axis=0)[None]
        ratio = jnp.exp(jnp.sum(z * u - u**2 / 2, axis=0, keepdims=True))
        score = ratio * (z - u) / (width * scales)
        return total + weight * rest[:, None] * score[None], None

    count = len(weights)
    nodes = np.tile(np.arange(count), 2), np.repeat(_WIDTHS, count), np.kron(_KERNEL, weights)
    return jax.lax.scan(add, last[:, None] * tangent[None], nodes)[0]


def _normals(inputs: int, paths: int) -> tuple[Callable[[Array], Array], np.ndarray]:
    """The points Z by their index, and their weights.

    A few inputs take a Gauss-Hermite product rule. More take antithetic pairs from a Latin
    hypercube, drawn afresh for each path.
    """
    if inputs <= _MOST_INPUTS_BY_RULE:
        points, weights = np.polynomial.hermite_e.hermegauss(4)
        picks = np.array(list(itertools.product(range(4), repeat=inputs)))
        rule = jnp.asarray(points[picks])[:, :, None]
        return lambda index: rule[index], (weights / weights.sum())[picks].prod(axis=1)

    def draw(index: Array) -> Array:
        pair, key = index // 2, jax.random.key(0)
        turn = jax.random.uniform(key, (inputs, paths))
        signs = jax.random.rademacher(jax.random.fold_in(key, pair), (inputs, paths), float)
        tail = ((turn + pair / _PAIRS) % 1).clip(1e-9) / 2
        return ndtri(tail) * signs * (1 - 2 * (index % 2))

    return draw, np.full(2 * _PAIRS, 0.5 / _PAIRS)
