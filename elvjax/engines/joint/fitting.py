"""Fitting the members' dynamics to their local vols, and checking that their smiles are kept."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.legs import FEW_LEGS
from elvjax.engines.joint.dynamics import GivenCorrelation, VolFactor
from elvjax.engines.joint.local_vols import LOCAL_VOLS, OPTIONS, PathLocalVols
from elvjax.engines.joint.particles import (
    LocalVolTargets,
    ParticleFit,
    checked_times,
    fit_particles,
)
from elvjax.engines.joint.smiles import Vanillas
from elvjax.engines.paths.brownian import normals_needed
from elvjax.engines.paths.times import nearest
from elvjax.errors import InputError, warn
from elvjax.localvol.option_values import roughly_priced
from elvjax.localvol.table import NOTABLE_REPAIR
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Sampler, replicate_means
from elvjax.products import terms
from elvjax.programs.program import program
from elvjax.programs.stage import Chain, Link, Stage, Static
from elvjax.programs.tracing import (
    array_library,
    concrete_check,
    held_fixed,
    known_value,
)

# The particles never use the points that price a trade, whatever its seed.
_SEED = 2**62 + 1
# Paths that miss a smile by more than this in vol, beyond their own noise, price nothing.
MOST_MISSED = 0.02
_CHECKING_PATHS, _FEWEST_PARTICLES = 2**15, 2048
# Shares of the particles' time that earn a warning: at a bound, and off the basket's variance.
_OFTEN_BOUNDED, _OFTEN_MISSED = 0.15, 0.05


class FitRecord(NamedTuple):
    """How well the dynamics fit their `local_vols`, for warnings, refusals and `path_fit`.

    `at_bounds` is that of `ParticleFit`. `misses` are the largest errors in vol beyond the paths'
    noise, in a member's smile and in the basket's.
    """

    local_vols: PathLocalVols
    at_bounds: Float[ArrayLike, " 3"]
    misses: Float[ArrayLike, " 2"]

    def keeps_smiles(self) -> Bool[Any, ""]:
        return array_library(self.misses).max(self.misses) <= MOST_MISSED

    def check(self) -> None:
        """Raise InputError if a smile is missed by too much. Under a trace, do nothing."""
        _check_misses(self.misses)

    @concrete_check
    def warn(self, name: str, years: Any) -> None:
        """Warn of repairs to the local vols before `years`, and of a correlation often at a bound.

        `name` is how the messages refer to the basket. Only the most repaired member is named.
        """
        members = jax.device_get(self.local_vols.members)
        worst = np.argmax(members.repaired_before(years))
        member = jax.tree.map(lambda leaf: leaf[worst], members)
        member.warn_of_repairs(f"a member of {name}", years)
        if self.local_vols.basket is None:
            return
        self.local_vols.basket.warn_of_repairs(name, years)
        low, high, beyond = np.asarray(self.at_bounds)
        if low + high > _OFTEN_BOUNDED or low + beyond > _OFTEN_MISSED:
            warn(
                f"On the joint paths of {name}, the correlation is at its upper bound for "
                f"{high:.0%} of the time, and at its lower bound for {low:.0%}. For "
                f"{low + beyond:.0%} of the time the basket then lacks the variance that its smile "
                "implies, or has too much. `elvjax paths` or elv.path_fit shows what that costs."
            )


class StepTables(NamedTuple):
    """The dynamics of members on their local vols alone, and whether one was much repaired."""

    dynamics: GivenCorrelation
    is_repaired: Bool[Array, ""]


def joint_chain(
    whole: BasketModel,
    legs: Int[ArrayLike, " name"],
    years: Float[ArrayLike, ""],
    times: Float[ArrayLike, " time"],
    follows_index: bool,
    vol_factor: Float[ArrayLike, ""] | None,
    particles: int,
) -> Chain:
    """Return the stages from a basket that `driftless` made to the dynamics of its `legs`.

    `times` bound the steps to the expiry at `years`. With no `particles` there is no vol factor.
    The last two stages must stay the local vols and the dynamics, which the other functions here
    read.
    """
    options = Link(OPTIONS, (legs, terms.array(years), Static(follows_index)))
    last = Link(STEP_TABLES, (times,))
    if particles:
        last = Link(PARTICLE_FIT, (times, terms.array(vol_factor), Static(particles), Static(1.0)))
    return Chain(whole, options, Link(LOCAL_VOLS), last)


def rough_chain(chain: Chain) -> Chain:
    """Return a `joint_chain` that goes back with fewer particles, and the quick pricer."""
    *links, last = chain.links
    if last.stage is not PARTICLE_FIT:
        return chain
    times, vol_factor, particles, _ = last.settings
    fewer = min(particles.value, max(particles.value // 8, _FEWEST_PARTICLES))
    # Smoothed as firmly as the many, the few would hide the noise that comes from the tails.
    # Smoothed in full proportion, they add too much of their own.
    stands_for = max(particles.value / fewer / 2, 1.0)
    last = Link(PARTICLE_FIT, (times, vol_factor, Static(fewer), Static(stands_for)))
    return chain.backward_as(roughly_priced(chain.start), *links, last)


def fit_record(chain: Chain, legs: Int[ArrayLike, " name"]) -> FitRecord:
    """Return how well the dynamics of a `joint_chain` keep the smiles.

    Local vols alone keep them by construction, so paths check those only after a repair.
    """
    *_, local_vols, fit = chain.results
    at_bounds, misses = np.zeros(3), np.zeros(2)
    if isinstance(fit, ParticleFit):
        at_bounds, particles = fit.at_bounds, (fit.dynamics.times, fit.states)
        misses = held_fixed(_misses_of_particles, chain.start, legs, local_vols, *particles)
    elif (known := known_value(fit.is_repaired)) is None or known:
        misses = held_fixed(_misses_of_paths, chain.start, legs, *fit)
    return FitRecord(local_vols, at_bounds, misses)


def _particle_fit(
    local_vols: PathLocalVols,
    times: Float[ArrayLike, " time"],
    vol_factor: Float[ArrayLike, ""],
    particles: Static[int],
    stands_for: Static[float],
) -> ParticleFit:
    """Return the fit of so many `particles`, which always take the same Sobol points."""
    times = jnp.asarray(times)
    dimensions = normals_needed(len(times) - 1, len(local_vols.weights) + 1)
    block = Sampler.single(dimensions, particles.value, _SEED).block(*jnp.zeros(2, int))
    return fit_particles(
        LocalVolTargets.of(local_vols, times),
        VolFactor.of(vol_factor, times),
        block,
        stands_for.value,
    )


def _step_tables(local_vols: PathLocalVols, times: Float[Array, " time"]) -> StepTables:
    members = local_vols.members
    is_repaired = jnp.any(members.repaired_before(times[-1]) >= NOTABLE_REPAIR)
    return StepTables(GivenCorrelation.of(members, local_vols.matrix, times), is_repaired)


def _fitted_tables(fit: ParticleFit) -> tuple[Any, ...]:
    return fit.dynamics.family, fit.dynamics.laws.deviations, fit.dynamics.laws.local_correlation


def _given_tables(tables: StepTables) -> tuple[Any, ...]:
    return tables.dynamics.family, tables.dynamics.moves


PARTICLE_FIT = Stage("the particle fit", _particle_fit, _fitted_tables)
STEP_TABLES = Stage("the members' steps", _step_tables, _given_tables)


@functools.partial(program, is_light=lambda given: given["whole"].leg_count <= FEW_LEGS)
def _misses_of_particles(
    whole: BasketModel,
    legs: Int[Array, " name"],
    local_vols: PathLocalVols,
    times: Float[Array, " time"],
    states: Float[Array, "check name path"],
) -> Float[Array, " 2"]:
    vanillas = Vanillas.of(whole, legs, checked_times(times), local_vols.basket is not None)
    errors = vanillas.errors(jnp.exp(states), local_vols.weights)
    return _misses(errors.mean(axis=0), jnp.mean(errors**2, axis=0), len(errors), len(legs))


@program
def _misses_of_paths(
    whole: BasketModel, legs: Int[Array, " name"], dynamics: GivenCorrelation, is_wanted: Array
) -> Float[Array, " 2"]:
    steps, dates = len(dynamics.times) - 1, checked_times(dynamics.times)
    sampler = Sampler.of(normals_needed(steps, len(legs)), _CHECKING_PATHS, _SEED, "random")

    def misses() -> Array:
        vanillas = Vanillas.of(whole, legs, dates, with_basket=False)

        def moments(replicate: Array, block: Array) -> tuple[Array, Array]:
            states = dynamics.simulate(sampler.block(replicate, block), jnp.ones(steps)).states
            ratios = jnp.exp(states[nearest(dynamics.times, dates) - 1])
            errors = vanillas.errors(ratios, whole.shares[legs])
            return errors, errors**2

        means, squares = (part.mean(axis=0) for part in replicate_means(moments, sampler))
        # Random points have twice the noise that `_misses` allows Sobol's.
        return _misses(means, squares, sampler.paths // 4, len(legs))

    return jax.lax.cond(is_wanted, misses, lambda: jnp.zeros(2))


def _misses(
    means: Float[Array, "date row strike"],
    squares: Float[Array, "date row strike"],
    paths: int,
    names: int,
) -> Float[Array, " 2"]:
    """Return the largest mean error beyond one standard error, of a member and of the basket."""
    beyond = jnp.abs(means) - jnp.sqrt(jnp.maximum(squares - means**2, 0.0) / paths)
    return jnp.stack([jnp.max(part, initial=0.0) for part in jnp.split(beyond, [names], axis=1)])


@concrete_check
def _check_misses(misses: Float[ArrayLike, " 2"]) -> None:
    for miss, whose in zip(np.asarray(misses), ("a member's", "the basket's"), strict=True):
        if not miss <= MOST_MISSED:
            raise InputError(
                f"The joint paths miss {whose} smile by {100 * miss:.1f} vol points, and may miss "
                f"it by {100 * MOST_MISSED:g} at most. Try a lower `vol_factor`, a higher "
                "`resolution` or an earlier expiry, and check any quotes for an arbitrage."
            )
