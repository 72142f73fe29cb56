"""Sampling the members at one date."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.collocation import Collocation
from elvjax.basket.legs import Legs
from elvjax.errors import InputError
from elvjax.kernels.copula import Copula
from elvjax.kernels.distribution import refuse_invalid, validity
from elvjax.kernels.kernel import Kernel, draw_states
from elvjax.kernels.pattern import own_variances
from elvjax.numerics import grid
from elvjax.numerics.kinks import ramp, robust_deviation
from elvjax.numerics.normal import normal_cdf
from elvjax.numerics.sampling import Estimate, Sampler, Sampling, replicate_means, summarise
from elvjax.programs.precision import explaining_nan, jit64

Draw = tuple[Float[Array, "path leg"], Float[Array, " path"]]

# More legs get coarser tables, which stay in the cache; their errors average out in the sum.
_MOST_FINE_LEGS = 64


def _monte_carlo(
    kernel: Any,
    collocation: Collocation,
    amounts: Float[ArrayLike, " name"],
    strikes: Float[ArrayLike, "*strike"],
    call: Bool[ArrayLike, "..."] = True,
    *,
    paths: int = 65_536,
    seed: Any = 0,
    sampling: Sampling = "random",
    payoff: Callable[[Array, Array], Array] | None = None,
) -> Estimate:
    """The paper's pricer: undiscounted options on B = sum of amounts_i exp g_i(X_i).

    X is drawn from `kernel`, g is `collocation`, and an amount is shares times forward. A
    `payoff(B, strikes)` may stand in for the call or put. `sampling` is "random" or "sobol"; a
    `GeneralMerton` takes only the first. `seed` is a whole number or a JAX key. Memory does not
    grow with `paths`.

    Values and first derivatives are the plain pathwise ones. A call or put also has a right
    second derivative, in which the payoff's kink counts as a smoothing kernel around the strike.
    """
    amounts, strikes = jnp.asarray(amounts), jnp.asarray(strikes)
    if payoff is None:
        strikes, call = jnp.broadcast_arrays(strikes, call)
    names = len(amounts)
    sampler = Sampler.of(names + 2, paths, seed, sampling)
    if sampling == "sobol" and not isinstance(kernel, Kernel):
        raise InputError(f"{type(kernel).__name__} has no Sobol form. Use sampling='random'.")

    def payoffs(replicate: Array, block: Array) -> Array:
        if isinstance(kernel, Kernel):
            x, weights = kernel.from_normals(sampler.normals(replicate, block))
        else:
            x = kernel.sample(sampler.key(replicate, block), sampler.block_size, names)
            weights = jnp.ones(len(x))
        level = jnp.exp(collocation(x)) @ amounts
        shape = (-1,) + (1,) * strikes.ndim
        if payoff is not None:
            return weights.reshape(shape) * payoff(level.reshape(shape), strikes)
        gain = jnp.where(call, 1.0, -1.0)[None] * (level.reshape(shape) - strikes[None])
        return weights.reshape(shape) * ramp(gain, robust_deviation(level).reshape(shape))

    return summarise(replicate_means(payoffs, sampler) * validity(kernel))


monte_carlo = explaining_nan(
    jit64(_monte_carlo, static=("paths", "sampling", "payoff")), refuse_invalid
)


def member_dimensions(legs: int, factors: int) -> int:
    """Normals per path: one for the state, one for each common factor and one for each leg."""
    return 1 + factors + legs


def member_sampler(
    legs: Legs,
    copula: Copula,
    root: Float[Array, "leg leg"] | None = None,
    tilts: Float[ArrayLike, " leg"] | None = None,
) -> Callable[[Float[Array, "path dimension"]], Draw]:
    """A function from normals to every leg's S/F, and a weight per path.

    Multiply payoffs by the weights, which carry the derivative in the states' probabilities. They
    are 1 unless there are `tilts`, which `_tilted` explains, and which take one more normal. `root`
    is the factor of a full correlation matrix, which replaces the copula's.
    """
    count = len(legs.amounts)
    cells = grid.CELLS * (4 if count <= _MOST_FINE_LEGS else 1)
    table = _log_table(legs, copula, cells).ravel()
    stride = len(table) // (cells + 1)
    # The offsets keep each root's derivative finite at the ends of its range.
    common = jnp.sqrt(copula.correlations + 1e-13)
    own = jnp.sqrt(jnp.maximum(1 - copula.correlations, 1e-13))

    def draw(normals: Float[Array, "path dimension"]) -> Draw:
        chooser, normals = normals[:, 0], normals[:, int(tilts is not None) :]
        if root is not None:
            state, weights = jnp.zeros(len(normals), jnp.int32), jnp.ones(len(normals))
            y = normals[:, :count] @ root.T
        elif copula.loadings is not None:
            state, weights = draw_states(copula.probabilities, normals[:, 0])
            y = _patterned(copula.loadings, state, normals[:, 1:-count], normals[:, -count:])
        else:
            state, weights = draw_states(copula.probabilities, normals[:, 0])
            y = common[state, None] * normals[:, 1:2] + own[state, None] * normals[:, -count:]
        if tilts is not None:
            y, ratios = _tilted(
                y, copula.factor_loadings(count), state, jnp.asarray(tilts), chooser
            )  # pyright: ignore
            weights *= ratios
        place = jnp.clip((y + grid.REACH) * (cells / (2 * grid.REACH)), 0.0, cells - 1e-6)
        place = _stored(place, copula)
        first = place.astype(jnp.int32) * stride + state[:, None] * count
        first += np.arange(count, dtype=np.int32)[None, :]
        low, high = (
            table.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for at in (first, first + stride)
        )
        return jnp.exp(low + (place - jnp.floor(place)) * (high - low)), weights

    return draw


def _tilted(
    y: Float[Array, "path leg"],
    loadings: Float[Array, "state leg common"],
    state: Int[Array, " path"],
    tilts: Float[Array, " leg"],
    chooser: Float[Array, " path"],
) -> tuple[Float[Array, "path leg"], Float[Array, " path"]]:
    """The normals Y with half of the paths shifted into a leg's upper tail, and likelihood ratios.

    This is importance sampling from a defensive mixture. The `chooser` picks a leg i among those
    with a tilt t_i, and Y moves by t_i times its correlations with Y_i. That multiplies the density
    by exp(t_i Y_i - t_i^2 / 2), which is the leg's own S/F if t_i is its vol times root time. So
    the weighted payoff of a call is bounded, and its standard error can be trusted.
    """
    shares = (tilts > 0) / (2 * jnp.sum(tilts > 0))
    ends, drawn = jnp.cumsum(shares)[None, :], normal_cdf(chooser)[:, None]
    steps = tilts[None, :] * ((drawn < ends) & (drawn >= ends - shares[None, :]))
    in_state = (state[:, None] == np.arange(len(loadings))[None, :])[:, :, None]
    common = jnp.einsum("pl,slc->psc", steps, loadings) * in_state
    y += jnp.einsum("psc,slc->pl", common, loadings) + steps * own_variances(loadings)[state]
    return y, 1 / (0.5 + jnp.exp(tilts[None, :] * (y - tilts[None, :] / 2)) @ shares)


def _patterned(
    loadings: Float[Array, "state leg common"],
    state: Int[Array, " path"],
    common: Float[Array, "path common"],
    own: Float[Array, "path leg"],
) -> Float[Array, "path leg"]:
    """Each leg's standard normal Y on each path, under a factor model of the correlation.

    Y is the `loadings` of the path's `state` times the `common` normals, plus enough of the leg's
    `own` normal for a variance of 1.
    """
    chosen = state[:, None] == np.arange(len(loadings))[None, :]
    shared = jnp.einsum("psc,slc->pl", chosen[:, :, None] * common[:, None, :], loadings)
    return shared + jnp.sqrt(own_variances(loadings))[state] * own


def _log_table(legs: Legs, copula: Copula, cells: int) -> Float[Array, "node state leg"]:
    """Each leg's ln(S/F) at evenly spaced values of its normal Y, in each state of the copula.

    A twelfth of the second difference is taken off, which cancels the mean error of reading the
    table by linear interpolation.
    """
    nodes = jnp.linspace(-grid.REACH, grid.REACH, cells + 1)
    scores = grid.spline_at(grid.spline_of_table(copula.scores.T), nodes)
    logs = _stored(grid.spline_at(legs.coefficients, scores), copula)
    bends = jnp.pad(jnp.diff(logs, 2, axis=0), ((1, 1), (0, 0), (0, 0)))
    return logs - bends / 12


def _stored(values: Array, copula: Copula) -> Array:
    """The values, behind a branch that is always taken and that XLA cannot fuse across.

    On a CPU it would otherwise work them out again inside each lookup, ten times as slowly.
    """
    valid = copula.probabilities[0] >= 0
    return jax.lax.cond(valid, lambda: values, lambda: jnp.full_like(values, jnp.nan))
