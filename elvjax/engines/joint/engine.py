"""The engine `joint-mc`: Monte Carlo on the paths of all of a basket's members."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.legs import FEW_LEGS
from elvjax.engines.engine import Contract, Engine
from elvjax.engines.joint import fitting
from elvjax.engines.joint.dynamics import WatchedLevels
from elvjax.engines.joint.local_vols import driftless
from elvjax.engines.joint.paths import JointPaths, PathCalendar
from elvjax.engines.joint.regression import ExercisePolicy, PathsAtDates
from elvjax.engines.joint.schedule import StepSchedule
from elvjax.engines.joint.vol_factor import fitted_vol_factor
from elvjax.engines.paths import girsanov
from elvjax.engines.paths.brownian import normals_needed
from elvjax.engines.paths.controls import Hedge
from elvjax.engines.paths.runner import can_hedge, fitted_hedge, path_values
from elvjax.engines.paths.times import has_enough_steps, refinement, step_count
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.model.planning import planned_for_fit
from elvjax.numerics.sampling import Estimate, Sampler, replicate_means, summarise
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying
from elvjax.programs.devices import map_over_devices
from elvjax.programs.program import light_program, program
from elvjax.programs.stage import Chain
from elvjax.programs.tracing import array_library, at_once, held_fixed, is_traced

# The usual numbers of steps at a resolution of 1: on local vols alone, and with a vol factor.
_LOCAL_STEPS, _FACTOR_STEPS = 32, 64
# A fit's particles at a resolution of 1, their range, and the most of them times the names.
_PARTICLES, _PARTICLE_RANGE, _MOST_STATES = 32_768, (2048, 131_072), 2**21
# An exercise policy is trained on at most this many paths, and this many paths times dates.
_TRAINING_PATHS, _TRAINING_POINTS = 2**16, 2**22


class JointSetup(eqx.Module):
    """Which of the basket's legs are simulated, on what steps, and what their paths are fitted to.

    `legs` leaves out the repeated members that pad a basket to a common size. `particles` is 0 if
    there is no vol factor. Paths that `follow_index` keep the basket's smile too. `is_valid` is
    false where a trace hid a refusal, and the `policy` decides any early exercise.
    """

    legs: Int[ArrayLike, " name"]
    schedule: StepSchedule
    is_valid: Bool[ArrayLike, ""]
    particles: int = eqx.field(static=True)
    follow_index: bool = eqx.field(static=True)
    is_closely_watched: bool = eqx.field(static=True)
    policy: ExercisePolicy | None = None


class JointMonteCarlo(Engine):
    """Simulates every member, and runs a payoff along the underlying that they make."""

    name: ClassVar[str] = "joint-mc"
    default_paths: ClassVar[int | None] = 131_072
    has_vol_factor: ClassVar[bool] = True

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        return None

    def planned(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> BasketModel:
        """Return the basket with the pricer for the smile that its paths are fitted to, if any."""
        if basket.leg_count <= FEW_LEGS or _has_given_correlation(model):
            return basket
        inputs = basket, _distinct_legs(model, shares), payoff.years, underlying
        with at_once(inputs):
            chosen = planned_for_fit(fitted_basket(*inputs), payoff.years)
        return dataclasses.replace(basket, plan=chosen.plan, scheme=chosen.scheme)

    def completed(
        self, model: Model, shares: Shares, basket: BasketModel, contract: Contract
    ) -> Contract:
        """Return the contract with its `JointSetup`, and with a fitted vol factor if none is given.

        That is fitted here, once and with no derivative, so that Greeks and scenarios hold it.
        """
        payoff, underlying, size = contract.payoff, contract.underlying, contract.vol_factor
        selection, legs = model.selection(shares), _distinct_legs(model, shares)
        follow_index = len(legs) > 1 and not _has_given_correlation(model)
        has_factor = follow_index or not (size is None or _is_zero(size))
        at_expiry = selection.at_expiry(payoff.years)
        widths = at_expiry.widths[legs] if underlying.is_extreme else at_expiry.main_widths()
        usual = (_FACTOR_STEPS if has_factor else _LOCAL_STEPS) * contract.resolution
        usual *= refinement(widths)
        particles = np.clip(_PARTICLES * contract.resolution**2, *_PARTICLE_RANGE)
        particles = int(min(particles, _MOST_STATES // len(legs))) * has_factor
        schedule = StepSchedule.of(basket, payoff, usual, contract.resolution, len(legs))
        is_watched = bool(girsanov.is_closely_watched(payoff))

        def fitted(years: Any) -> Any:
            years = array_library(years).where(years > 0, years, 1.0)
            whole = held_fixed(fitted_basket, basket, legs, years, underlying)
            search = functools.partial(fitted_vol_factor, steps=step_count(usual, 0))
            return held_fixed(functools.partial(search, particles=particles), whole, legs, years)

        if size is None and follow_index:
            name = "vol factor", underlying.is_extreme, contract.resolution
            size = selection.kept(name, payoff.years, fitted)
        is_fine = has_enough_steps(widths, contract.resolution)
        setup = JointSetup(legs, schedule, is_fine, particles, follow_index, is_watched)
        return dataclasses.replace(
            contract, setup=setup, vol_factor=np.zeros(()) if size is None else size
        )

    def dimensions(
        self,
        basket: BasketModel,
        payoff: Payoff,
        paths: int,
        resolution: float,
        stochastic_vol: StochasticLocalVol | None,
        setup: Any,
    ) -> int:
        """Return the number of normals that a path needs, for the members and any vol factor."""
        return normals_needed(setup.schedule.steps, len(setup.legs) + (setup.particles > 0))

    def chain(self, basket: BasketModel, contract: Contract) -> Chain:
        setup, years = contract.setup, contract.payoff.years
        whole = fitted_basket(basket, setup.legs, years, contract.underlying)
        times = _step_times(basket.without_distribution(), contract.payoff, setup.schedule)
        settings = setup.follow_index, contract.vol_factor, setup.particles
        return fitting.joint_chain(whole, setup.legs, years, times, *settings)

    def rough_chain(self, chain: Chain) -> Chain:
        return fitting.rough_chain(chain)

    def with_tables(
        self, basket: BasketModel, contract: Contract, chain: Chain, name: str
    ) -> Contract:
        """Return the contract with its dynamics, and with an exercise policy if it needs one.

        The policy is fitted by Longstaff-Schwartz regression. Raises InputError if the dynamics
        miss a smile by too much, and warns of repairs and of a poor fit to an index.
        """
        record = fitting.fit_record(chain, contract.setup.legs)
        record.check()
        record.warn(name, contract.payoff.years)
        contract = super().with_tables(basket, contract, chain, name)
        policy = None
        if contract.payoff.right is not None:
            policy = _exercise_policy(basket.without_distribution(), contract)
        is_valid = contract.setup.is_valid & record.keeps_smiles()
        setup = dataclasses.replace(contract.setup, is_valid=is_valid, policy=policy)
        return dataclasses.replace(contract, setup=setup)

    def value(self, basket: BasketModel, contract: Contract) -> Estimate:
        assert contract.sampler is not None
        payoff, simulate = path_generator(basket, contract, contract.sampler)
        policy = contract.setup.policy
        hedge = _hedge(basket, contract) if can_hedge(payoff) else None

        def payments(replicate: Array, block: Array) -> tuple[Array, Array]:
            paths = simulate(replicate, block)
            weights = jnp.exp(paths.motion.log_weights.sum(axis=0))
            if policy is None:
                return path_values(payoff, paths, hedge, weights), weights
            return policy.apply(payoff, paths, hedge, weights)[0], weights

        means = girsanov.centred(*replicate_means(payments, contract.sampler))
        is_valid = contract.setup.is_valid & (jnp.asarray(contract.vol_factor) >= 0)
        return summarise(means * jnp.where(is_valid, 1.0, jnp.nan))


@light_program
def fitted_basket(
    basket: BasketModel,
    legs: Int[ArrayLike, " name"],
    years: Float[ArrayLike, ""],
    underlying: Underlying,
) -> BasketModel:
    """Return the basket whose smile the paths keep, with no drift and a gross forward of 1.

    It holds the forward values of the trade's `legs`, or equal ones for a worst-of or a best-of.
    They have no derivative, so a delta leaves the fit alone.
    """
    values = jax.lax.stop_gradient(basket.amounts(years))[legs]
    two_sided = basket.two_sided and not underlying.is_extreme
    if not two_sided:
        values = jnp.ones_like(values) if underlying.is_extreme else jnp.abs(values)
    values += 1e-9 * jnp.abs(values).sum()
    shares = jnp.zeros(basket.leg_count).at[legs].set(values / jnp.abs(values).sum())
    return driftless(basket, shares, two_sided)


def path_mean(
    function: Callable[[Payoff, JointPaths], Any], basket: BasketModel, contract: Contract
) -> Estimate:
    """Return the Monte Carlo mean and standard error of `function(payoff, paths)`.

    The paths follow the contract's tables, and are drawn by its sampler. The function gets one
    block at a time, and returns arrays whose first axis is the path. No notional is applied, and
    the result is not to be differentiated.
    """
    assert contract.sampler is not None
    payoff, simulate = path_generator(basket, contract, contract.sampler)
    means = replicate_means(lambda *place: function(payoff, simulate(*place)), contract.sampler)
    return summarise(means)


def path_generator(
    basket: BasketModel, contract: Contract, sampler: Sampler
) -> tuple[Payoff, Callable[[Array, Array], JointPaths]]:
    """Set up the simulation of a contract, and return its payoff and a function that draws paths.

    The function takes the numbers of one of the sampler's replicates and of a block in it, and
    gives that block's `JointPaths`. The payoff is the contract's own, except that an American right
    has become a list of exercise dates.
    """
    setup, underlying, dynamics = contract.setup, contract.underlying, contract.tables.dynamics
    payoff = setup.schedule.with_exercise_dates(basket, contract.payoff)
    times, date_steps = setup.schedule.locate_dates(basket, payoff, dynamics.times)
    length_ratios, legs = jnp.diff(times) / jnp.diff(dynamics.times), jnp.asarray(setup.legs)
    # Rules by date need the paths on those dates alone.
    is_dated = not (payoff.defines("on_paths") or setup.is_closely_watched)
    kept = (
        (jnp.append(0.0, times[date_steps]), 1 + jnp.arange(len(date_steps)))
        if is_dated
        else (times, date_steps)
    )
    calendar, watched = PathCalendar.of(basket, legs, *kept), None
    if payoff.barrier is not None and setup.is_closely_watched:
        own = underlying if payoff.barrier.underlying is None else payoff.barrier.underlying
        levels = jnp.tile(jnp.asarray(payoff.barrier.levels), (len(times) - 1, 1))
        per_look = girsanov.steps_per_look(payoff.barrier, times)
        watched = WatchedLevels(calendar.parts(own)[1, :-1], levels, per_look, own.is_extreme)
    shifts = None
    if basket.quanto is not None:
        shifts = -jnp.outer(jnp.sqrt(jnp.diff(times)), jnp.asarray(basket.quanto.covariances)[legs])

    def simulate(replicate: Array, block: Array) -> JointPaths:
        motion = dynamics.simulate(sampler.block(replicate, block), length_ratios, watched, shifts)
        key = jax.random.fold_in(sampler.key(replicate, block), 1)
        motion = motion.between(date_steps) if is_dated else motion
        return JointPaths.of(calendar, underlying, dynamics.family, motion, key, sampler.paths)

    return payoff, simulate


def _hedge(basket: BasketModel, contract: Contract) -> Hedge:
    """Return the hedge that quiets the Greeks. A price never reads it, and so never pays for it."""
    basket, contract = jax.lax.stop_gradient((basket, contract))
    assert contract.sampler is not None
    payoff, simulate = path_generator(basket, contract, contract.sampler.pilot())
    paths, policy = simulate(*jnp.zeros(2, int)), contract.setup.policy
    return fitted_hedge(payoff, paths, policy and policy.decision(payoff, paths))


def _distinct_legs(model: Model, shares: Shares) -> Int[np.ndarray, " name"]:
    """Return the places of the basket's legs but for padding, which repeats an earlier member."""
    return np.sort(np.unique(model.leg_rows(shares), return_index=True)[1])


def _is_zero(size: Float[ArrayLike, ""]) -> bool:
    """Return whether a vol factor is a plain 0. One that is traced may have a derivative."""
    return not is_traced(size) and bool(size == 0)


def _has_given_correlation(model: Model) -> bool:
    """Return whether the model has one constant Gaussian correlation, not fitted to an index.

    It may be a number or a matrix. A term structure or a pattern makes the result False.
    """
    term = model.kernels
    is_plain = len(term.years) == 1 and term.pattern is None
    was_fitted = (model.source or model.origin) is not None and bool(model.indices)
    return isinstance(term.kernels, Gaussian | MatrixGaussian) and is_plain and not was_fitted


@light_program
def _step_times(
    basket: BasketModel, payoff: Payoff, schedule: StepSchedule
) -> Float[Array, " time"]:
    """Return the times that bound the steps, with no derivative."""
    basket, payoff = jax.lax.stop_gradient((basket, payoff))
    return schedule.times(basket, schedule.with_exercise_dates(basket, payoff))


@program
def _exercise_policy(basket: BasketModel, contract: Contract) -> ExercisePolicy:
    """Return the contract's exercise policy, fitted by regression on paths of its tables.

    The training paths are further replicates of the contract's sampler, so they are independent of
    those that price it. The policy has no derivatives.
    """
    basket, contract = jax.lax.stop_gradient((basket, contract))
    assert contract.sampler is not None
    sampler = dataclasses.replace(contract.sampler, active=None)
    payoff, simulate = path_generator(basket, contract, sampler)
    dates = np.size(payoff.dates)
    paths = min(max(sampler.paths, 4096), _TRAINING_PATHS, _TRAINING_POINTS // dates)
    replicates, blocks = np.divmod(np.arange(-(-paths // sampler.block_size)), sampler.blocks)

    def record(place: tuple[Array, Array]) -> PathsAtDates:
        return PathsAtDates.of(simulate(*place), payoff)

    recorded = map_over_devices(record, (sampler.replicates + replicates, blocks))
    return ExercisePolicy.fit(payoff, PathsAtDates.joined(recorded))
