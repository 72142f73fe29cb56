"""Fitting the members' dynamics to their local vols, and checking that their smiles are kept."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.engines.joint.dynamics import Dynamics, GivenCorrelation, VolFactor
from elvjax.engines.joint.local_vols import PathLocalVols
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
from elvjax.localvol.table import NOTABLE_REPAIR
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import NormalBlock, Sampler, replicate_means
from elvjax.programs.program import program
from elvjax.programs.tracing import concrete_check, held_fixed, is_traced, known_value

# The particles never use the points that price a trade, whatever its seed.
_SEED = 2**62 + 1
# Paths that miss a smile by more than this in vol, beyond their own noise, price nothing.
MOST_MISSED = 0.02
_CHECKING_PATHS = 2**15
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

    def keeps_smiles(self) -> Bool[Array, ""]:
        return jnp.max(jnp.asarray(self.misses)) <= MOST_MISSED

    def check(self) -> None:
        """Raise InputError if a smile is missed by too much. Under a trace, do nothing."""
        _check_misses(self.misses)

    def warn(self, name: str, years: float) -> None:
        """Warn of repairs to the local vols before `years`, and of a correlation often at a bound.

        `name` is how the messages refer to the basket. Only the most repaired member is named.
        """
        members = jax.device_get(self.local_vols.members)
        starts = np.pad(members.knots[:, :-1], ((0, 0), (1, 0)))
        worst = np.argmax(np.max(members.repaired_share * (starts < years), axis=1))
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


def with_vol_factor(
    whole: BasketModel,
    legs: Int[ArrayLike, " name"],
    local_vols: PathLocalVols,
    times: Float[Array, " time"],
    vol_factor: Float[ArrayLike, ""],
    particles: int,
) -> tuple[Dynamics, FitRecord]:
    """Return dynamics with a vol factor, fitted by so many `particles`, and the fit's record.

    `local_vols` are those of the `legs` of `whole`, and `times` bound the steps. The fit is
    differentiable in the surfaces and in `vol_factor`.
    """
    fit = particle_fit(local_vols, times, vol_factor, particles)
    misses = held_fixed(_particles_misses, whole, legs, local_vols, times, fit.states)
    return fit.dynamics, FitRecord(_fixed(local_vols), fit.at_bounds, misses)


def on_local_vols(
    whole: BasketModel,
    legs: Int[ArrayLike, " name"],
    local_vols: PathLocalVols,
    times: Float[Array, " time"],
) -> tuple[Dynamics, FitRecord]:
    """As `with_vol_factor`, for members on their local vols alone.

    Those keep the smiles by construction, so paths check them only after an arbitrage's repair.
    """
    dynamics, is_repaired = _given_correlation(local_vols, times)
    misses = np.zeros(2)
    if (known := known_value(is_repaired)) is None or known:
        misses = held_fixed(_paths_misses, whole, legs, dynamics, is_repaired)
    return dynamics, FitRecord(_fixed(local_vols), np.zeros(3), misses)


@functools.partial(program, static_argnames="particles")
def particle_fit(
    local_vols: PathLocalVols,
    times: Float[ArrayLike, " time"],
    vol_factor: Float[ArrayLike, ""],
    particles: int,
) -> ParticleFit:
    """Return the fit of so many `particles`, which always take the same Sobol points."""
    times = jnp.asarray(times)
    dimensions = normals_needed(len(times) - 1, len(local_vols.weights) + 1)
    block: NormalBlock = Sampler.single(dimensions, particles, _SEED).block(*jnp.zeros(2, int))
    return fit_particles(
        LocalVolTargets.of(local_vols, times), VolFactor.of(vol_factor, times), block
    )


@program
def _given_correlation(
    local_vols: PathLocalVols, times: Float[Array, " time"]
) -> tuple[GivenCorrelation, Array]:
    """Return the dynamics, and whether a member's local vol was much repaired before the expiry."""
    members = local_vols.members
    starts = jnp.pad(members.knots[:, :-1], ((0, 0), (1, 0)))
    is_repaired = jnp.any((members.repaired_share >= NOTABLE_REPAIR) & (starts < times[-1]))
    return GivenCorrelation.of(members, local_vols.matrix, times), is_repaired


@program
def _particles_misses(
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
def _paths_misses(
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


def _fixed(local_vols: PathLocalVols) -> PathLocalVols:
    return jax.lax.stop_gradient(local_vols) if is_traced(local_vols) else local_vols


@concrete_check
def _check_misses(misses: Float[ArrayLike, " 2"]) -> None:
    for miss, whose in zip(np.asarray(misses), ("a member's", "the basket's"), strict=True):
        if not miss <= MOST_MISSED:
            raise InputError(
                f"The joint paths miss {whose} smile by {100 * miss:.1f} vol points, and may miss "
                f"it by {100 * MOST_MISSED:g} at most. Try a lower `vol_factor`, a higher "
                "`resolution` or an earlier expiry, and check any quotes for an arbitrage."
            )
