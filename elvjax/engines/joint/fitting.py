"""Fitting the joint paths to a model that was calibrated to an index.

The particles match the members' smiles and the basket's for any vol of vol nu, so one freedom is
left. It is spent on the law of the worst member: nu takes one value up to half time and another
after it, chosen so that the particles give the quadrature's worst-of puts then and at the expiry.

This choice of nu is our own heuristic. The particle method itself is in `particles`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.engines.joint.brownian import normals_needed
from elvjax.engines.joint.dynamics import LocalCorrelation, VolFactor
from elvjax.engines.joint.particles import LocalVolTargets, fit_particles, matching_steps
from elvjax.engines.joint.surfaces import driftless, member_model
from elvjax.errors import warn
from elvjax.localvol.dupire import build_surface
from elvjax.localvol.surface import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import NormalBlock, Sampler

_MEAN_REVERSION = 2.0
# Trials of the vol factor's long-run deviation nu / sqrt(2 kappa), before and after half time.
_TRIALS = np.array([[0.2, 0.2], [0.55, 0.55], [0.8, 0.8], [0.55, 0.8]])
# Penalties draw it toward the second trial, keep it even in time, and hold it from 0 to _MOST.
_PRIOR, _EVENNESS, _WALL, _MOST = 1e-3, 4e-3, 0.1, 0.85
# The puts' strikes, in the members' mean deviation below the forward.
_STRIKES = np.array([1.25, 0.6, 0.0])
# The trials use this part of the particles.
_TRIAL_SHARE = 8
# The particles never use the points that price a trade, whatever its seed.
_SEED = 2**62 + 1
# Shares of the particles' time that earn a warning: at a bound, and off the basket's variance.
_OFTEN_BOUNDED, _OFTEN_MISSED = 0.15, 0.05


class IndexFit(NamedTuple):
    """Records how the joint paths were fitted to an index, for warnings and `path_fit`.

    `vol_of_vol` is the common vol factor's, before and after half time. `at_bounds` are the mean
    shares of paths that needed a correlation below its floor, one above its cap, and more variance
    than scaling the vols can give. `surface` is the local vol of the basket that was matched, and
    `weights` are the members' shares of its forward.
    """

    vol_of_vol: Float[ArrayLike, " 2"]
    mean_reversion: Float[ArrayLike, ""]
    at_bounds: Float[ArrayLike, " 3"]
    surface: LocalVol
    weights: Float[ArrayLike, " name"]

    def warn(self, name: str, years: Any) -> None:
        """Warn if the basket's local vol was repaired, or the correlation was often at a bound.

        `name` is how the messages refer to the basket. Only repairs before `years` count.
        """
        self.surface.warn_of_repairs(name, years)
        low, high, beyond = np.asarray(self.at_bounds)
        if low + high > _OFTEN_BOUNDED or low + beyond > _OFTEN_MISSED:
            warn(
                f"On the joint paths of {name}, the correlation is at its upper bound for "
                f"{high:.0%} of the time, and at its lower bound for {low:.0%}. For "
                f"{low + beyond:.0%} of the time the basket then lacks the variance that its smile "
                "implies, or has too much. `elvjax paths` or elv.path_fit shows what that costs."
            )


def fit_to_index(
    basket: BasketModel,
    members: LocalVol,
    legs: Int[Array, " name"],
    weights: Float[Array, " name"],
    times: Float[Array, " time"],
    particles: int,
) -> tuple[LocalCorrelation, IndexFit]:
    """Return path dynamics that keep the members' and the basket's smiles, and a fit report.

    `legs` index the members in `basket`, `members` are their local vols, and `weights` their shares
    of the basket's forward. `times` bound the steps, from 0. The vol of vol is chosen to match the
    model's worst-of puts, by trials on an eighth of the `particles`, and a last run uses them all.
    The fit is differentiable in the model.
    """
    years, names = times[-1], len(legs)
    whole = driftless(basket, jnp.zeros(basket.leg_count).at[legs].set(weights))
    pattern = basket.correlation(years)[legs[:, None], legs[None, :]]
    # A trace of independence leaves the correlation a direction in which to fall.
    pattern = 0.99 * pattern + 0.01 * jnp.eye(names)
    surface = build_surface(whole, years)
    targets = LocalVolTargets.of(members, surface, pattern, weights, times)
    # Within a year the factor must move faster, to spread as far by the expiry.
    mean_reversion = _MEAN_REVERSION / jnp.minimum(years, 1.0)

    checks = matching_steps(len(times) - 1)

    def factor(deviations: Array) -> VolFactor:
        by_step = jnp.where(np.arange(len(times) - 1) <= checks[0], *deviations)
        return VolFactor.of(by_step, mean_reversion, times)

    dates = times[checks + 1]
    strikes, wanted = jax.lax.map(lambda date: _model_put_spreads(whole, legs, date), dates)
    few = _particle_normals(particles // _TRIAL_SHARE, len(times) - 1, names)

    def misses(deviations: Array) -> Array:
        states = fit_particles(targets, factor(deviations), few).states
        return (jax.vmap(_particle_put_spreads)(states, strikes) - wanted).ravel()

    deviations = _best_factor_deviations(jax.lax.map(misses, jnp.asarray(_TRIALS)))
    fit = fit_particles(
        targets, factor(deviations), _particle_normals(particles, len(times) - 1, names)
    )
    at_bounds = jnp.diff(times) @ fit.at_bounds / years
    vol_of_vol = deviations * jnp.sqrt(2 * mean_reversion)
    return fit.dynamics, IndexFit(vol_of_vol, mean_reversion, at_bounds, surface, weights)


def _particle_normals(count: int, steps: int, names: int) -> NormalBlock:
    """Return the Sobol normals, from a fixed seed, that drive `count` particles.

    They cover `steps` time steps for each of `names` members and for the common vol factor.
    """
    dimensions = normals_needed(steps, names + 1)
    sampler = Sampler.single(dimensions, count, _SEED)
    return sampler.block(jnp.array(0), jnp.array(0))


def worst_of_puts(
    whole: BasketModel,
    years: Float[Array, ""],
    strikes: Float[Array, " strike"],
) -> Float[Array, " strike"]:
    """Return undiscounted puts on the least of the members' prices over their forwards.

    They expire at `years` and are valued by quadrature. `whole` is a basket made by `driftless`.
    """
    scales = 1 / jnp.where(whole.shares > 0, whole.shares, 1.0)
    return jax.lax.map(
        lambda strike: whole.extreme(years, scales, strike, False, False), strikes
    ).mean(axis=1)


def _model_put_spreads(
    whole: BasketModel, legs: Int[Array, " name"], years: Float[Array, ""]
) -> tuple[Float[Array, " strike"], Float[Array, " strike"]]:
    """Return three strikes, and at each the worst-of put less the mean single-name put.

    The puts are undiscounted, expire at `years`, and are on prices over forwards. `whole` is a
    basket made by `driftless`, and `legs` its members. The vol of vol is fitted to this difference
    because most of the particles' sampling noise cancels in it.
    """
    strikes = jnp.exp(-_STRIKES * whole.surface.at(years).width()[legs].mean())
    own = jax.vmap(lambda leg: member_model(whole, leg).time_values(years, strikes))(legs)
    return strikes, worst_of_puts(whole, years, strikes) - own.mean(axis=0)


def _particle_put_spreads(
    states: Float[Array, "name path"], strikes: Float[Array, " strike"]
) -> Float[Array, " strike"]:
    """Return the worst-of put less the mean single-name put at each strike, undiscounted.

    Both are means over the particles, whose `states` are ln(price / forward).
    """
    puts = jnp.maximum(strikes[:, None, None] - jnp.exp(states)[None], 0.0)
    return jnp.mean(puts.max(axis=1) - puts.mean(axis=1), axis=1)


def _best_factor_deviations(misses: Float[Array, "trial miss"]) -> Float[Array, " 2"]:
    """Choose how volatile the members' common vol factor is, so that worst-of puts are repriced.

    Returns the factor's long-run standard deviation in the first half of the trade's life and in
    the second, each from 0 to about 0.85. Row i of `misses` has the simulated puts' errors against
    the quadrature at the pair `_TRIALS[i]`. They are interpolated between the trials, and their sum
    of squares is minimised with a weak prior. The result is differentiable in `misses`.
    """
    parabolas = np.linalg.inv(np.vander(_TRIALS[:3, 0])) @ misses[:3]
    per_rise = (misses[3] - misses[1]) / (_TRIALS[3, 1] - _TRIALS[3, 0])

    def loss(x: Array) -> Array:
        early, rise = x[0], x[1] - x[0]
        fitted = (parabolas[0] * early + parabolas[1]) * early + parabolas[2] + per_rise * rise
        overshoot = jnp.maximum(jnp.abs(x - _MOST / 2) - _MOST / 2, 0.0)
        penalties = (_PRIOR * (early - _TRIALS[1, 0])) ** 2 + (_EVENNESS * rise) ** 2
        return fitted @ fitted + penalties + (_WALL * overshoot) @ (_WALL * overshoot)

    def newton(_: int, x: Array) -> Array:
        move = jnp.linalg.solve(jax.hessian(loss)(x), jax.grad(loss)(x))
        return x - jnp.clip(move, -0.02, 0.02)

    values = np.linspace(0, _MOST, 41)
    grid = jnp.asarray(np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2))
    return jnp.abs(jax.lax.fori_loop(0, 4, newton, grid[jnp.argmin(jax.vmap(loss)(grid))]))
