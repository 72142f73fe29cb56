"""The particle method, which finds the leverage and the local correlation one step at a time.

Particles are simulated paths that are all stepped together. By Gyöngy's theorem (see
`engines.pde.leverage`) a price has the smile of a local vol sigma if, at every level, its expected
instantaneous variance is sigma^2. So, in the notation of `dynamics`, each member's leverage L and
the correlation must give

    L_i(t, S)^2 E[g^2 exp(2 Y) | S_i = S] = 1,    E[the basket's variance | B] = sigma_B(t, B)^2.

The conditional means are taken over the particles. The method is that of Guyon and Henry-Labordère
(2012), Being particular about calibration. Guyon (2013), A New Class of Local
Correlation Models, applies it to a basket's smile.

We depart from them in two ways. The means are taken in bins and then smoothed, where they use a
kernel. And the conditions are imposed at the middle of each step, where the particles have moved on
with the vols that they had at its start. That takes out the error of first order in the step, which
a vol factor would otherwise make large. Each step begins with the tables of the step before, and
corrects them once.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.engines.joint import bins
from elvjax.engines.joint.correlation import CorrelationFamily
from elvjax.engines.joint.dynamics import (
    HIGHEST_COMMON,
    FittedBasket,
    StepLaw,
    StochasticVols,
    VolFactor,
    common_and_gain,
    euler_step,
)
from elvjax.engines.joint.local_vols import PathLocalVols
from elvjax.engines.paths import tables
from elvjax.engines.paths.brownian import scan_steps
from elvjax.localvol.table import LocalVol
from elvjax.numerics.sampling import NormalBlock

# The local correlation's range: from nearly the least valid correlation, to a gain of about 1.6.
_LEAST, _MOST = 0.01, 2.5
_GAIN_POWER = 16
# Where the correlation hardly moves the basket, this weight keeps it near the pattern's.
_PRIOR = 0.005


class LocalVolTargets(eqx.Module):
    """What the particles must match: the local vols of the members, and of any `basket`.

    `deviations` holds each at the nodes of a table, as vol times the root of the step's length,
    with the basket in the last row.
    """

    times: Float[Array, " time"]
    family: CorrelationFamily
    basket: FittedBasket | None
    widths: Float[Array, "step row"]
    deviations: Float[Array, "step row node"]

    @staticmethod
    def of(local_vols: PathLocalVols, times: Float[Array, " time"]) -> "LocalVolTargets":
        """Return the local vols of `local_vols`, tabulated on the steps between `times`."""

        def tabulated(local_vol: LocalVol, start: Array, end: Array) -> tuple[Array, Array]:
            width = tables.width(local_vol, end)
            variances = local_vol.mean_variance(start, end, width * tables.NODES)
            return width, jnp.sqrt(variances * (end - start))

        def by_step(local_vol: LocalVol) -> tuple[Array, Array]:
            return jax.vmap(tabulated, (None, 0, 0))(local_vol, times[:-1], times[1:])

        rows, basket = jax.vmap(by_step, out_axes=1)(local_vols.members), None
        if local_vols.basket is not None:
            rows = jax.tree.map(
                lambda own, whole: jnp.concatenate([own, whole[:, None]], axis=1),
                rows,
                by_step(local_vols.basket),
            )
            basket = FittedBasket(local_vols.weights, local_vols.basket.lamperti)
        return LocalVolTargets(times, CorrelationFamily.through(local_vols.matrix), basket, *rows)


class ParticleFit(NamedTuple):
    """Holds the fitted dynamics, and two records of the particles that gave them.

    `states` are their log prices at the `checked_times`. `at_bounds` holds the mean shares of the
    particles whose bin needed: a correlation below the least allowed, one above the greatest, and
    more variance than even the greatest scaling of the vols gives.
    """

    dynamics: StochasticVols
    states: Float[Array, "check name path"]
    at_bounds: Float[Array, " 3"]


def checked_times(times: Float[Array, " time"]) -> Float[Array, " check"]:
    """Return the one of `times` that is nearest to half of the last, and then the last."""
    return times[jnp.array([jnp.argmin(jnp.abs(times - times[-1] / 2)), -1])]


def fit_particles(
    targets: LocalVolTargets, factor: VolFactor, block: NormalBlock, stands_for: float
) -> ParticleFit:
    """Return the leverage and local correlation that match `targets`, with the fit's records.

    `factor` is the common vol factor, and `block` holds the normals that drive the particles. On
    each step they move half-way with the previous tables. The leverage is corrected to give each
    member its local variance there, and the correlation to give any basket its own. They then take
    the whole step. The tables are smoothed as if each particle `stands_for` so many.
    """
    family, basket, times = targets.family, targets.basket, targets.times
    names = len(family.residual)

    def advance(carry: tuple, step: tuple, normals: Array) -> tuple[tuple, tuple]:
        now, mean_squares, local_correlation, halfway = carry
        (states, factors), (widths, local, law, is_halfway) = now, step
        own, whole = widths[:names], widths[names:]
        places, common, gain = tables.locate(states, own), family.given[None], jnp.ones(1)
        levels, correlations, at_bounds = None, None, jnp.zeros(3)
        if basket is not None:
            levels = basket.locate(states, whole)[0]
            common, gain = common_and_gain(_as_spline(local_correlation), levels)
        multiplier = (law.multiplier(factors) * gain)[None]
        half_shocks = math.sqrt(0.5) * family.shocks(common, normals[:-1])

        def half_step(mean_squares: Array) -> tuple[Array, Array, Array]:
            leveraged = local[:names] * jax.lax.rsqrt(bins.to_nodes(mean_squares))
            table = tables.spline(leveraged, through=False)
            deviations = tables.read(table, places)[0] * multiplier
            return table, deviations, states + deviations * (half_shocks - deviations / 4)

        _, deviations, middles = half_step(mean_squares)
        mean_squares = _updated_mean_squares(
            mean_squares, local[:names], own, deviations, middles, stands_for
        )
        table, deviations, middles = half_step(mean_squares)
        if levels is not None:
            local_correlation, at_bounds = _updated_local_correlation(
                targets,
                local_correlation,
                common,
                local[names:],
                whole,
                deviations,
                middles,
                stands_for,
            )
            correlations = _as_spline(local_correlation)
            common, new_gain = common_and_gain(correlations, levels)
            deviations *= (new_gain / gain)[None]
        now = euler_step(family, law, now, deviations, common, normals[:-1], normals[-1])
        carry = (now, mean_squares, local_correlation, jnp.where(is_halfway, now[0], halfway))
        return carry, (StepLaw(widths, table, correlations, law), at_bounds)

    states, ones = jnp.zeros((names, block.size)), jnp.ones((names, bins.BINS + 1))
    given = ones[:1] * jnp.clip(family.given, _LEAST, HIGHEST_COMMON)
    start = ((states, jnp.zeros(block.size)), ones, given, states)
    inputs = targets.widths, targets.deviations, factor, times[1:] == checked_times(times)[0]
    end, (laws, at_bounds) = scan_steps(advance, start, inputs, times, block, names + 1)
    records = jnp.stack([end[-1], end[0][0]]), jnp.diff(times) @ at_bounds / times[-1]
    return ParticleFit(StochasticVols(times, family, basket, laws), *jax.lax.stop_gradient(records))


def _as_spline(by_bin: Float[Array, "1 bin"]) -> Float[Array, "1 cell 3"]:
    return tables.spline(bins.to_nodes(by_bin), through=False)


def _updated_mean_squares(
    mean_squares: Float[Array, "name bin"],
    local: Float[Array, "name node"],
    widths: Float[Array, " name"],
    deviations: Float[Array, "name path"],
    middles: Float[Array, "name path"],
    stands_for: float,
) -> Float[Array, "name bin"]:
    """Return 1 / leverage^2 by member and bin, corrected to give each its local variance.

    `mean_squares` is the present table. It is multiplied by each bin's mean of
    (`deviations` / `local`)^2, the particles' variance over the target, and smoothed across bins.
    The particles are binned by `middles`, their log prices at mid-step, on tables of the scale
    `widths`.
    """
    places = tables.locate(middles, widths)
    ratios = (deviations / tables.read(tables.spline(local, through=False), places)[0]) ** 2
    counts, totals = (bins.bin_sums(places, one) for one in (jnp.ones_like(ratios), ratios))
    return bins.whittaker_means(mean_squares * totals, counts, stands_for)


def _updated_local_correlation(
    targets: LocalVolTargets,
    local_correlation: Float[Array, "1 bin"],
    common: Float[Array, " path"],
    local: Float[Array, "1 node"],
    width: Float[Array, " 1"],
    deviations: Float[Array, "name path"],
    middles: Float[Array, "name path"],
    stands_for: float,
) -> tuple[Float[Array, "1 bin"], Float[Array, " 3"]]:
    """Return the local correlation by bin of the basket's level, after one Newton step.

    The step aims to give the basket its local vol times root time, tabulated in `local` at the
    scale `width`. `common` is each particle's present correlation parameter, `deviations` its
    members' vols times root time, and `middles` their log prices at mid-step. The table is smoothed
    and clipped to its range. A second result holds the three shares of `ParticleFit.at_bounds`.
    """
    assert targets.basket is not None
    is_spread = targets.basket.lamperti is not None
    places, exposures = targets.basket.locate(middles, width)
    exposures *= deviations / tables.read(tables.spline(local, through=False), places)[0]
    apart, together = targets.family.variance_range(exposures)
    miss = 1 - apart - common * (together - apart)
    # The gain's slope is the whole variance, which is the greater, so it takes over gradually.
    slope = together - apart * (1 if is_spread else 1 - common**_GAIN_POWER)
    counts, slopes, misses = (
        bins.bin_sums(places, one[None]) for one in (jnp.ones_like(miss), slope, miss)
    )
    if is_spread:
        # A spread's variance mostly falls as the correlation rises, but not at every level.
        signs = slopes * jax.lax.rsqrt(slopes**2 + (0.1 * counts) ** 2 + 1e-12)
        slopes, misses = signs * slopes, signs * misses
    priors = _PRIOR * counts
    totals = local_correlation * slopes + misses + priors * targets.family.given
    wanted = bins.whittaker_means(totals, slopes + priors, stands_for)
    most = HIGHEST_COMMON if is_spread else _MOST
    beyond = jnp.concatenate([wanted < _LEAST, wanted > HIGHEST_COMMON, wanted > most])
    return jnp.clip(wanted, _LEAST, most), jnp.sum(beyond * counts, axis=1) / len(common)
