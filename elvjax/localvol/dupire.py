"""Dupire's local variance, tabulated from a basket's own smiles.

With w the total implied variance at y = ln(K/F), and primes for derivatives in y, it is

    v = (dw/dt) / ((1 - y w' / 2w)^2 - w'^2 (1 / 4w + 1 / 16) + w'' / 2).

This is the formula of Dupire (1994), Pricing with a Smile, in the form of Gatheral (2006), The
Volatility Surface, equation 1.10, as Rouah's note Derivation of Local Volatility gives it. The
floors that repair an arbitrage and the levelling of the far wings are our own heuristics.

The table has a period for each knot (a date at which v may jump), nine rows of times in each
period, and a column for each of 113 levels. A column lies a fixed number of the basket's standard
deviations from the forward, as `knots.rough_variances` estimates them, so the columns spread out
with time.

The basket's options are priced only at each knot and once between. Along a column the total implied
variance is nearly linear in time, and exactly so for a flat smile, so few dates are needed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.localvol import smoothing
from elvjax.localvol.bachelier import normal_deviation
from elvjax.localvol.columns import COLUMNS, column_derivatives
from elvjax.localvol.lamperti import LampertiMap
from elvjax.localvol.option_values import (
    OPTION_VALUES,
    PRICED_ROWS,
    OptionValues,
    column_states,
    for_local_vol,
    rows_of_periods,
)
from elvjax.localvol.table import ROWS, LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.black import implied_deviation
from elvjax.numerics.grid import spline_through
from elvjax.numerics.normal import normal_pdf
from elvjax.programs.program import always
from elvjax.programs.stage import Chain, Link, Stage

Table = Float[Array, "knot row column"]

# An option value below this share of the basket's standard deviation is the quadrature's noise.
_NOISE_LEVEL = 3e-6
# That level falls with the change in the strike per unit of the state, down to this share of it.
_LEAST_SLOPE = 0.02
# Dupire's numerator and denominator are each kept above this share of a flat smile's.
_FLOOR = 0.005
# Paths that have gone this many standard deviations all but never return, so grids may end there.
_FURTHEST = 16.0
_CENTRE = len(COLUMNS) // 2
_INDEX = np.arange(len(COLUMNS))
_Z = COLUMNS[None, None, :]
_WIDTHS = np.gradient(COLUMNS)
# _OUTWARD[i, j]: column i lies on the way from the centre to column j.
_OUTWARD = 1.0 * (
    ((_INDEX[:, None] > _CENTRE) & (_INDEX[:, None] <= _INDEX))
    | ((_INDEX[:, None] < _CENTRE) & (_INDEX[:, None] >= _INDEX))
)
_INNER = _INDEX - np.sign(_INDEX - _CENTRE)
_ROW_WEIGHTS = np.where((ROWS > 0) & (ROWS < 1), 1.0, 0.5) / (len(ROWS) - 1)


def local_vol_chain(basket: BasketModel, horizon: Float[ArrayLike, ""]) -> Chain:
    """Return the stages from a basket to its local vol, which is good out to `horizon` years.

    The horizon only decides which periods are priced; it does not change their values. The result
    lists no ex-dates for an engine to stop at: `LocalVol.with_forwards` adds them.
    """
    return Chain(for_local_vol(basket), Link(OPTION_VALUES, (horizon,)), Link(DUPIRE))


def dupire(options: OptionValues) -> LocalVol:
    """Return the local vol that reprices a table of options, by Dupire's formula.

    An arbitrage in the smiles would make the formula's numerator or denominator negative, so each
    is floored, and the result's `repairs` count those points.
    """
    values, forwards, ends, rough, needed, lamperti, loadings = options
    times, scales, growths = rows_of_periods(ends, rough)
    priced_scales = scales[:, PRICED_ROWS]
    smiles = _implied_variances(values, priced_scales, lamperti)
    reliability, worth = _reliability(values, priced_scales, lamperti)
    smiles = jnp.where(needed[:, None, None], smiles, priced_scales[..., None] ** 2)

    total, rise = _interpolate_in_time(smiles, times)
    slope, bend = column_derivatives(total)
    # The columns spread out with time, and Dupire's dw/dt is at a fixed state.
    rise -= _Z * slope * (growths[:, None] / (2 * scales**2))[..., None]
    density = _dupire_denominator(total, slope, bend, scales, lamperti)

    usual = total / times[..., None]
    repaired = ((rise < _FLOOR * usual) | (density < _FLOOR)) & needed[:, None, None]
    roots = jnp.sqrt(times).at[0, 0].set(0.0)
    durations = 2 * roots * (roots[:, -1:] - roots[:, :1]) * _ROW_WEIGHTS[None, :]
    variances = _repair_calendar(rise, usual, durations, reliability) / _floored(density)
    repaired &= reliability[:, None] > 0.5
    repaired_share = jnp.sum(_probabilities(total, density, scales) * repaired, axis=2).max(axis=1)
    return LocalVol(
        forwards=forwards,
        knots=ends,
        rough_variances=rough,
        log_variances=_spline_coefficients(jnp.log(variances), reliability),
        reaches=_grid_bounds(worth),
        repairs=jnp.sum(repaired, axis=(1, 2), dtype=float),
        repaired_share=jax.lax.stop_gradient(jnp.minimum(repaired_share, 1.0)),
        horizon=jnp.where(needed[-1], jnp.inf, jnp.max(ends * needed)),
        lamperti=lamperti,
        quanto_loadings=loadings,
    )


def _variances_and_loadings(local_vol: LocalVol) -> Any:
    """Return the parts of a local vol's table that have derivatives."""
    return local_vol.log_variances, local_vol.quanto_loadings


DUPIRE = Stage("the local vol", dupire, _variances_and_loadings, is_light=always)


def _chords(lamperti: LampertiMap, scales: Float[Array, "*n"]) -> tuple[Array, Array, Array]:
    """Return `LampertiMap.chords` at the columns. The centre's are its limit, from just beside."""
    return lamperti.chords(jnp.tensordot(scales, np.where(_INDEX == _CENTRE, 1e-5, COLUMNS), 0))


def _implied_variances(
    values: Float[Array, "knot 2 column"],
    scales: Float[Array, "knot 2"],
    lamperti: LampertiMap | None,
) -> Float[Array, "knot 2 column"]:
    """Return the total implied variances of the state y, from option `values`.

    They are Black's or, for a basket that can cross zero, Bachelier's times (y/x)^2, where x is the
    gap that `lamperti` gives. That makes them nearly flat across the columns and linear in time.
    `scales` are the standard deviations that place the columns' strikes.
    """
    states, least = column_states(scales), 1e-4 * _NOISE_LEVEL * scales[..., None]
    if lamperti is not None:
        deviations = normal_deviation(lamperti.gaps(states), jnp.maximum(values, least))
        return (deviations / _chords(lamperti, scales)[0]) ** 2
    most = jnp.exp(jnp.minimum(states, 0.0))
    return implied_deviation(states, jnp.clip(values, least * most, (1 - 1e-9) * most)) ** 2


def _reliability(
    values: Float[Array, "knot 2 column"],
    scales: Float[Array, "knot 2"],
    lamperti: LampertiMap | None,
) -> Float[Array, "2 knot column"]:
    """Return how far each column gives a local vol, and how far a grid must span it, from 1 to 0.

    Both fall in the wings, where option `values` are too small beside the standard deviations
    `scales` to give a vol, and are 0 in the three outermost columns. The first ends at the
    innermost such value and the second at the outermost, so that one bad value cuts no grid short.
    """
    sizes = jnp.maximum(jax.lax.stop_gradient(values) / scales[..., None], 1e-30)
    # Where paths pile up, as near a level of 0, a likely option is still a cheap one.
    states = column_states(scales)
    slopes = jnp.exp(states) if lamperti is None else lamperti.slopes(lamperti.gaps(states))
    sizes /= jnp.clip(slopes, _LEAST_SLOPE, 1.0)
    log_noise = jnp.log(_NOISE_LEVEL / sizes)
    # A period rests on three smiles: its own two, and the last of the period before.
    log_noise = log_noise.max(axis=1).at[1:].max(log_noise[:-1, 1])
    noisy = jnp.maximum(smoothing.step(log_noise), np.abs(_INDEX - _CENTRE)[None] > _CENTRE - 3)
    reliability = 1 - jnp.max(noisy[..., None] * _OUTWARD[None], axis=1)
    return jnp.stack([reliability, jnp.max((1 - noisy)[:, None] * _OUTWARD[None], axis=2)])


def _interpolate_in_time(
    smiles: Float[Array, "knot 2 column"], times: Float[Array, "knot row"]
) -> tuple[Table, Table]:
    """Return the total variance w and dw/dt at each of `times`, along each column.

    `smiles` has w at the middle and end of each period. A curve w = a + b t + c t^p passes through
    those and the end of the period before, with p = 1.5 in the first period, which starts at w = 0,
    and p = 2 in the others. The w returned is floored to stay positive.
    """
    first = jnp.concatenate([jnp.zeros_like(smiles[:1, 1]), smiles[:-1, 1]])[:, None]
    middle, last = smiles[:, :1], smiles[:, 1:]
    times = times[..., None]
    start, half, end = times[:, :1].at[0].set(0.0), times[:, len(ROWS) // 2, None], times[:, -1:]
    # The smile's shape moves with the root of time, and a mixture of copulas with time itself.
    power = np.where(np.arange(len(times)) == 0, 1.5, 2.0)[:, None, None]
    chord, curve = (last - first) / (end - start), (end**power - start**power) / (end - start)
    bow = lambda times: times**power - start**power - curve * (times - start)  # noqa: E731
    size = (middle - first - chord * (half - start)) / bow(half)
    total = first + chord * (times - start) + size * bow(times)
    rise = chord + size * (power * times ** (power - 1) - curve)
    # Only among prices that are lost in noise can the curve dip this far.
    return jnp.maximum(total, 1e-3 * last * times / end), rise


def _dupire_denominator(
    total: Table,
    slope: Table,
    bend: Table,
    scales: Float[Array, "knot row"],
    lamperti: LampertiMap | None,
) -> Table:
    """Return the denominator of Dupire's formula: the density over that of a flat smile.

    For the total variance w at the state y it is

        (1 - y w' / 2w)^2 - w'^2 / 4w + w'' / 2 + e.

    For Black's variances e = -w'^2 / 16. For Bachelier's, once scaled to the state of `lamperti`,
    e = a w' + b w, with a and b from its `chords`. `total` is w, and `slope` and `bend` are its
    first two derivatives in y / `scales`, where `scales` are standard deviations of y.
    """
    leading = (1 - slope * _Z / (2 * total)) ** 2
    slope, bend = slope / scales[..., None], bend / scales[..., None] ** 2
    if lamperti is None:
        extra = -(slope**2) / 16
    else:
        _, per_slope, per_total = _chords(lamperti, scales)
        extra = per_slope * slope + per_total * total
    return leading - slope**2 / (4 * total) + bend / 2 + extra


def _probabilities(total: Table, density: Table, scales: Float[Array, "knot row"]) -> Table:
    """Return roughly the probability that the basket is at each column, at each row's time.

    It is that of a normal with the `total` implied variance, times `density`, Dupire's denominator,
    clipped to 0.1 to 10. `scales` are the standard deviations that place the columns.
    """
    deviations = jnp.sqrt(total) / scales[..., None]
    normal = normal_pdf(_Z / deviations) / deviations * _WIDTHS[None, None, :]
    return normal * jnp.clip(density, 0.1, 10.0)


def _floored(ratio: Table) -> Table:
    """Return max(ratio, 0.005), with its corner rounded so that it is differentiable."""
    return _FLOOR * (1 + smoothing.ramp(ratio / _FLOOR - 1))


def _repair_calendar(
    rise: Table, usual: Table, durations: Float[Array, "knot row"], reliability: Array
) -> Table:
    """Return dw/dt, floored where a calendar arbitrage makes the total variance w fall.

    `rise` is dw/dt, `usual` is w / t, of which the floor is 0.5%, and `durations` are the years
    that each row stands for. The variance that the floor adds, times its column's `reliability`
    from 0 to 1, is taken out of the following periods, so that later expiries reprice.
    """
    floored = usual * _floored(rise / usual)
    added, gained = (
        jnp.einsum("krc,kr->kc", part, durations) for part in (floored - rise, floored)
    )

    def repay(owed: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        added, gained = period
        share = jnp.minimum(owed / gained, 0.95)
        return owed - share * gained + added, share

    _, shares = jax.lax.scan(repay, jnp.zeros(len(COLUMNS)), (added * reliability, gained))
    return floored * (1 - shares[:, None])


def _spline_coefficients(logs: Table, reliability: Float[Array, "knot column"]) -> Array:
    """Return cubic B-spline coefficients, along the columns, of the log local variance `logs`.

    Going outward, each change from one column to the next is first multiplied by that column's
    `reliability`, from 0 to 1. So the local vol levels off where options are worth too little to
    fix it.
    """
    changes = (logs - logs[..., _INNER]) * reliability[:, None]
    levelled = logs[..., _CENTRE, None] + changes @ _OUTWARD
    padded = jnp.pad(levelled, ((0, 0), (0, 0), (1, 1)), mode="edge")
    return spline_through(padded.T).T


def _grid_bounds(worth: Float[Array, "knot column"]) -> Float[Array, "knot 2"]:
    """Return the lowest and highest standard deviations that a grid must span in each period.

    They lie a little beyond the last columns whose `worth`, from 0 to 1, is near 1, and at most 16
    from the forward. The lowest is negative.
    """
    sides = np.stack([-_WIDTHS * (COLUMNS < 0), _WIDTHS * (COLUMNS > 0)], axis=1)
    return jnp.clip(1.1 * worth @ sides + np.array([[-0.5, 0.5]]), -_FURTHEST, _FURTHEST)
