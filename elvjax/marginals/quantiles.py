"""Marginals from a quantile function, and from a smile that may hold arbitrage in its wings.

As in `Marginal`, the quantile function q(z) is ln(S/F) at the probability N(z). A marginal follows
from the undiscounted calls C by P(S <= K) = 1 + dC/dK. See Breeden and Litzenberger (1978), Prices
of state-contingent claims implicit in option prices. The tails that replace a
smile's unsound wings are our own heuristic.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.marginals.marginal import Marginal
from elvjax.numerics import grid
from elvjax.numerics.black import time_value, time_value_slope
from elvjax.numerics.normal import normal_cdf, normal_pdf, normal_quantile

_SIDES = np.array([-1.0, 1.0])
_ROWS = np.arange(2)
# The half step of the differences that give the tables' slopes.
_NUDGE = 1e-5
_STEEPEST_LEFT = 4.0


def from_quantiles(values: Float[Array, " coefficient"]) -> Marginal:
    """The marginal with these values of ln S at `grid.COEFFICIENT_SCORES`, up to a constant."""
    return from_rises(jnp.maximum(jnp.diff(values), 1e-12))


def from_rises(rises: Float[Array, "*batch slope"]) -> Marginal:
    """The marginals whose ln S rises by these positive steps between the coefficient scores."""
    # Differences of a spline's coefficients are the coefficients of its differences.
    steps = jnp.moveaxis(grid.spline_through(jnp.moveaxis(rises, -1, 0)), 0, -1)
    # Beside a sharp bend the spline through the values would dip.
    return Marginal(jnp.log(jnp.maximum(steps, rises / 8) / grid.STEP))


def from_smile(
    deviation: Callable[[Array], Array],
    strikes: Callable[[Array], Array],
) -> Marginal:
    """The distribution that a smile implies (Breeden and Litzenberger), with safe tails.

    `deviation` gives vol sqrt(years) at k = ln(K/F). The slope of the option prices in the strike
    gives each strike's normal score z, and inverting that gives q(z). The smile is read at k =
    strikes(u) for evenly spaced u, where `strikes` is a guess of q with strikes(0) = 0.

    A smile may imply a negative density in its wings. On the way there q steepens without bound, so
    it is cut where its slope passes `_steepest`. Beyond the cut q is a straight line, with the
    slope that gives the option struck there its price. So the prices further in, and the forward,
    are kept.
    """
    points = grid.SCORES
    middle = len(points) // 2
    outward = middle + np.outer(_SIDES, np.arange(middle + 1)).astype(int)

    # The rates only guide the interpolation; differences compile far quicker than a second `jvp`.
    k = strikes(jnp.asarray(points[None, :] + _NUDGE * _SIDES[:, None]).ravel())
    below, above = jnp.split(jnp.vstack([k, *_score_and_excess(deviation, k)]), 2, axis=1)
    table, rates = (below + above) / 2, (above - below) / (2 * _NUDGE)
    z, k_rate, z_rate, excess = table[1], rates[0], rates[1], table[2:]
    side, wing_scores = _SIDES[:, None], z[outward]
    limit = _steepest(side, wing_scores, deviation(jnp.zeros(())))
    room = jnp.minimum(
        limit * z_rate[outward] / jnp.maximum(k_rate[outward], 1e-12) - 1,
        side * (_tail_growth(side, wing_scores, limit) - 1 - excess[_ROWS[:, None], outward]),
    )
    onward = side * jnp.diff(wing_scores, axis=1) > 0
    last = jnp.sum(jnp.cumprod((room[:, 1:] > 0) & onward, axis=1)[:, :-1], axis=1)
    inner, outer = ((_ROWS, last + step) for step in (0, 1))
    # The cut falls between two points, so that it moves smoothly with the smile.
    crosses = (room[inner] > 0) & (room[outer] < 0) & onward[inner]
    share = jnp.where(
        crosses, room[inner] / jnp.where(crosses, room[inner] - room[outer], 1.0), 0.0
    )
    cuts = wing_scores[inner] + share * (wing_scores[outer] - wing_scores[inner])

    first, final = middle - last[0] - 1, middle + last[1] + 1
    scores = jnp.clip(grid.COEFFICIENT_SCORES, cuts[0], cuts[1])
    index = np.arange(len(points))[None, :]
    passed = jnp.where(index <= first, True, (z[None, :] <= scores[:, None]) & (index < final))
    curves = jnp.stack([jnp.asarray(points), excess[0], excess[1]])
    rates = jnp.concatenate([jnp.ones((1, len(points))), rates[2:]])
    u, *excesses = _hermite(z, z_rate, curves, rates, jnp.sum(passed, axis=1) - 1, scores)
    slopes = _tail_slopes(
        scores[np.array([0, -1])], 1 + jnp.stack([excesses[0][0], excesses[1][-1]])
    )
    beyond = grid.COEFFICIENT_SCORES - scores
    return from_quantiles(strikes(u) + beyond * jnp.where(beyond < 0, slopes[0], slopes[1]))


def _score_and_excess(deviation: Callable[[Array], Array], k: Array) -> tuple[Array, Array]:
    """The normal score N^-1(P(S < K)) of each strike at k = ln(K/F), and its mean excesses.

    Those are two rows: E[S/K - 1] given S < K, and given S > K. `deviation` is the smile, as vol
    sqrt(years) at k.
    """
    s, skew = jax.jvp(lambda k: jnp.clip(deviation(k), 1e-8, 20.0), (k,), (jnp.ones_like(k),))
    side, per_strike = jnp.where(k >= 0, 1.0, -1.0), jnp.exp(-k)
    tail = normal_cdf(-side * (k / s + s / 2)) - side * per_strike * time_value_slope(k, s) * skew
    tail = jnp.clip(tail, 1e-30, 1 - 1e-9)
    own, outside = side[None, :] == _SIDES[:, None], per_strike * time_value(k, s)
    inside = (outside - side * (per_strike - 1)) / (1 - tail)
    excess = jnp.where(own, (outside / tail)[None, :], inside[None, :])
    return -side * normal_quantile(tail), excess * _SIDES[:, None]


def _steepest(side: np.ndarray, z: Array, level: Array) -> Array:
    """The largest slope of q that is allowed at the score z, in the left or the right tail.

    It is lower far to the right, where a steep q would dominate the moments.
    """
    return jnp.where(side < 0, _STEEPEST_LEFT, 0.5 + 1.5 * jnp.clip(3 - z, 0.0, 1.0)) + level


def _tail_growth(side: np.ndarray, z: Array, slope: Array) -> Array:
    """E[S/K] given that S lies beyond the strike K of score z, if q has this slope from there."""
    shifted = normal_cdf(side * (slope - z)) / normal_cdf(-side * z)
    return jnp.exp(slope * (slope / 2 - z)) * shifted


def _tail_slopes(cuts: Float[Array, " 2"], growth: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The slopes of q in both tails at which `_tail_growth` is `growth`, by Newton's method.

    Its logarithm is convex in the slope, so the steps converge from any start.
    """
    target = jnp.log(jnp.maximum(growth, 1e-3))

    def newton(_: int, slope: Array) -> Array:
        gap = slope - cuts
        rate = gap + _SIDES * normal_pdf(gap) / normal_cdf(_SIDES * gap)
        miss = jnp.log(_tail_growth(_SIDES, cuts, slope)) - target
        return jnp.clip(slope - miss / rate, 1e-6, 2 * _STEEPEST_LEFT)

    return jax.lax.fori_loop(0, 8, newton, jnp.full(2, 0.5))


def _hermite(x: Array, x_rate: Array, y: Array, y_rate: Array, cell: Array, at: Array) -> Array:
    """Cubic Hermite interpolation of each row of y, as a function of x, at the points `at`.

    Both x and y come with their derivatives in a common parameter. `cell` holds each point's cell.
    """
    width = x[cell + 1] - x[cell]
    width = jnp.where(width > 0, width, 1.0)
    t = ((at - x[cell]) / width)[None, :]
    rise = y[:, cell + 1] - y[:, cell]
    # A cell that holds a cut may end where x has stopped rising.
    least = width / (3 * grid.STEP)
    left, right = (
        y_rate[:, end] * (width / jnp.maximum(x_rate[end], least))[None, :] - rise
        for end in (cell, cell + 1)
    )
    return y[:, cell] + t * (rise + (1 - t) * ((1 - t) * left - t * right))
