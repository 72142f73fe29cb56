"""The engine `joint-mc`: Monte Carlo on the paths of all of a basket's members."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.basket.legs import FEW_LEGS
from elvjax.engines.engine import Contract, Engine
from elvjax.engines.joint.brownian import normals_needed
from elvjax.engines.joint.dynamics import Dynamics, GivenCorrelation
from elvjax.engines.joint.fitting import IndexFit, fit_to_index
from elvjax.engines.joint.paths import JointPaths, PathCalendar
from elvjax.engines.joint.regression import ExercisePolicy, PathsAtDates
from elvjax.engines.joint.schedule import StepSchedule
from elvjax.engines.joint.surfaces import driftless, member_surfaces
from elvjax.engines.paths.runner import path_values
from elvjax.errors import warn
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.surface import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.model.planning import planned_for_fit
from elvjax.numerics.devices import map_over_devices
from elvjax.numerics.programs import stored_jit
from elvjax.numerics.sampling import Estimate, Sampler, replicate_means, summarise
from elvjax.numerics.tracing import held_fixed
from elvjax.products.payoff import Payoff
from elvjax.products.underlying import Underlying

# The least numbers of steps at a resolution of 1: with a given correlation, and with an index.
_GIVEN_STEPS, _INDEX_STEPS = 32, 64
# A fit has half as many particles for more than a few names, whose noise averages out.
_PARTICLES, _MOST_PARTICLES, _FEW_NAMES = 65_536, 131_072, 5
# An exercise policy is trained on at most this many paths, and this many paths times dates.
_TRAINING_PATHS, _TRAINING_POINTS = 2**16, 2**22


class JointSetup(eqx.Module):
    """Which of the basket's legs are simulated, and whether their paths are fitted to an index.

    `legs` leaves out the repeated members that pad a basket to a common size.
    """

    legs: Int[ArrayLike, " name"]
    follows_index: bool = eqx.field(static=True)

    def schedule(self, basket: BasketModel, payoff: Payoff, resolution: float) -> StepSchedule:
        """Return the payoff's schedule of time steps.

        It has at least 32 steps times `resolution`, or 64 for paths that are fitted to an index.
        """
        usual = _INDEX_STEPS if self.follows_index else _GIVEN_STEPS
        return StepSchedule.of(basket, payoff, usual, resolution)


class JointModel(NamedTuple):
    """All that is fitted before a trade's paths are drawn.

    `dynamics` simulates the paths, and `policy` decides any early exercise. The members' local vols
    and the `index_fit` are kept only for warnings and reports.
    """

    dynamics: Dynamics
    members: LocalVol
    index_fit: IndexFit | None
    policy: ExercisePolicy | None = None


class JointMonteCarlo(Engine):
    """Simulates every member, and runs a payoff along the underlying that they make."""

    name: ClassVar[str] = "joint-mc"
    default_paths: ClassVar[int | None] = 131_072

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
        is_held = np.zeros(basket.leg_count, bool)
        is_held[_distinct_legs(model, shares)] = True
        fitted = held_fixed(_fitted_basket, basket, is_held, payoff.years, underlying)
        chosen = planned_for_fit(fitted, payoff.years)
        return dataclasses.replace(basket, plan=chosen.plan, scheme=chosen.scheme)

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> JointSetup:
        legs = _distinct_legs(model, shares)
        return JointSetup(legs, len(legs) > 1 and not _has_given_correlation(model))

    def dimensions(
        self,
        basket: BasketModel,
        payoff: Payoff,
        paths: int,
        resolution: float,
        stochastic_vol: StochasticLocalVol | None,
        setup: Any,
    ) -> int:
        """Return the number of normals that a path needs, for the members and any vol factor.

        `setup` is the result of `prepare`. Warns if `stochastic_vol` is given, since it is ignored.
        """
        if stochastic_vol is not None:
            warn(
                "The method joint-mc does not use `stochastic_vol`, which is a factor of the "
                "basket's own local vol. The trade is priced without it."
            )
        steps = setup.schedule(basket, payoff, resolution).steps
        return normals_needed(steps, len(setup.legs) + setup.follows_index)

    def value(self, basket: BasketModel, contract: Contract) -> Estimate:
        return self.value_with(basket, contract, self.fit(basket, contract))

    def fit(self, basket: BasketModel, contract: Contract) -> JointModel:
        """Return the members' dynamics out to the expiry, with an exercise policy if one is needed.

        The dynamics are fitted to the basket's smile by the particle method, unless the correlation
        was given or there is one member. The policy is fitted by Longstaff-Schwartz regression.
        """
        setup, (times, weights) = contract.setup, _times_and_weights(basket, contract)
        if setup.follows_index:
            particles = min(_PARTICLES * contract.resolution**2, _MOST_PARTICLES)
            particles /= 1 if np.size(setup.legs) <= _FEW_NAMES else 2
            fitted = _with_index(basket, setup.legs, weights, times, max(int(particles), 2048))
        else:
            fitted = _with_given_correlation(basket, setup.legs, times)
        if contract.payoff.right is None:
            return fitted
        return fitted._replace(policy=_trained_policy(basket, contract, fitted.dynamics))

    def value_with(self, basket: BasketModel, contract: Contract, fitted: JointModel) -> Estimate:
        def payments(payoff: Payoff, paths: JointPaths) -> Array:
            if fitted.policy is None:
                return path_values(payoff, paths)
            return fitted.policy.apply(payoff, paths)[0]

        return path_mean(payments, basket, contract, fitted.dynamics)

    def warn(self, fitted: JointModel, name: str) -> None:
        """Warn of arbitrage repairs to the worst member's local vol, and of a poor index fit.

        The worst member is the one most repaired. `name` is how the messages refer to the basket.
        """
        members, years = jax.device_get(fitted.members), np.asarray(fitted.dynamics.times)[-1]
        within = (members.knots < years).sum(axis=1, keepdims=True) >= np.indices(
            members.knots.shape
        )[1]
        worst = np.argmax(np.max(members.repaired_share * within, axis=1))
        member = jax.tree.map(lambda leaf: leaf[worst], members)
        member.warn_of_repairs(f"a member of {name}", years)
        if fitted.index_fit is not None:
            fitted.index_fit.warn(name, years)


def path_mean(
    function: Callable[[Payoff, JointPaths], Any],
    basket: BasketModel,
    contract: Contract,
    dynamics: Dynamics,
) -> Estimate:
    """Return the Monte Carlo mean and standard error of `function(payoff, paths)`.

    The paths follow `dynamics`, and are drawn by the contract's sampler. The function gets one
    block at a time, and returns arrays whose first axis is the path. No notional is applied.
    """
    assert contract.sampler is not None
    payoff, simulate = _path_generator(basket, contract, dynamics, contract.sampler)
    means = replicate_means(lambda *place: function(payoff, simulate(*place)), contract.sampler)
    return summarise(means)


def _path_generator(
    basket: BasketModel, contract: Contract, dynamics: Dynamics, sampler: Sampler
) -> tuple[Payoff, Callable[[Array, Array], JointPaths]]:
    """Set up the simulation of a contract, and return its payoff and a function that draws paths.

    The function takes the numbers of one of the sampler's replicates and of a block in it, and
    gives that block's `JointPaths`. The payoff is the contract's own, except that an American right
    has become a list of exercise dates.
    """
    schedule = contract.setup.schedule(basket, contract.payoff, contract.resolution)
    payoff = schedule.with_exercise_dates(basket, contract.payoff)
    times, marks = schedule.locate_dates(basket, payoff, dynamics.times)
    calendar = PathCalendar.of(basket, jnp.asarray(contract.setup.legs), times, marks)
    length_ratios = jnp.diff(times) / jnp.diff(dynamics.times)

    def simulate(replicate: Array, block: Array) -> JointPaths:
        motion = dynamics.simulate(sampler.block(replicate, block), length_ratios)
        key = jax.random.fold_in(sampler.key(replicate, block), 1)
        return JointPaths.of(calendar, contract.underlying, dynamics.family, motion, key)

    return payoff, simulate


def _distinct_legs(model: Model, shares: Shares) -> Int[np.ndarray, " name"]:
    """Return the places of the basket's legs but for padding, which repeats an earlier member."""
    return np.sort(np.unique(model.leg_rows(shares), return_index=True)[1])


def _fitted_weights(
    basket: BasketModel, years: Float[ArrayLike, ""], underlying: Underlying
) -> Float[Array, " leg"]:
    """Return the legs' absolute forward values, or equal ones for a worst-of or a best-of."""
    weights = jnp.abs(basket.amounts(years))
    return jnp.ones_like(weights) if underlying.is_extreme else weights


@stored_jit
def _fitted_basket(
    basket: BasketModel, is_held: Any, years: Float[ArrayLike, ""], underlying: Underlying
) -> BasketModel:
    return driftless(basket, is_held * _fitted_weights(basket, years, underlying))


def _has_given_correlation(model: Model) -> bool:
    """Return whether the model has one constant Gaussian correlation, not fitted to an index.

    It may be a number or a matrix. A term structure or a pattern makes the result False.
    """
    term = model.kernels
    is_plain = len(term.years) == 1 and term.pattern is None
    was_fitted = model.source is not None and bool(model.indices)
    return isinstance(term.kernels, Gaussian | MatrixGaussian) and is_plain and not was_fitted


@stored_jit
def _times_and_weights(
    basket: BasketModel, contract: Contract
) -> tuple[Float[Array, " time"], Float[Array, " name"]]:
    """Return the simulation's times, and the weights of the basket whose smile is matched.

    The weights sum to 1. They follow the absolute forward values of the trade's legs, or are equal
    for a worst-of or a best-of. Neither result has derivatives, so a delta leaves the fit alone.
    """
    basket, payoff = jax.lax.stop_gradient((basket, contract.payoff))
    schedule = contract.setup.schedule(basket, payoff, contract.resolution)
    weights = _fitted_weights(basket, payoff.years, contract.underlying)[contract.setup.legs]
    weights += 1e-9 * weights.sum()
    return schedule.times(
        basket, schedule.with_exercise_dates(basket, payoff)
    ), weights / weights.sum()


@stored_jit
def _with_given_correlation(
    basket: BasketModel, legs: Int[Array, " name"], times: Float[Array, " time"]
) -> JointModel:
    """Return a `JointModel` of the `legs` on their own local vols at a constant correlation.

    The correlation is the basket's own, and `times` bound the steps. It has no exercise policy.
    """
    members, kernel = member_surfaces(basket, legs, times[-1]), basket.kernels.kernel(0)
    if len(legs) == 1:
        matrix = jnp.ones((1, 1))
    elif isinstance(kernel, MatrixGaussian):
        matrix = kernel.correlation[legs[:, None], legs[None, :]]
    else:
        matrix = jnp.where(np.eye(len(legs), dtype=bool), 1.0, kernel.states().correlations[0])
    dynamics = GivenCorrelation.of(members, matrix, times)
    return JointModel(dynamics, jax.lax.stop_gradient(members), None)


@functools.partial(stored_jit, static_argnames=("particles",))
def _with_index(
    basket: BasketModel,
    legs: Int[Array, " name"],
    weights: Float[Array, " name"],
    times: Float[Array, " time"],
    particles: int,
) -> JointModel:
    """Return a `JointModel` of the `legs` that keeps their smiles and that of their basket.

    `weights` are their shares of that basket's forward, `times` bound the steps, and `particles` is
    the number of paths in the fit. It has no exercise policy.
    """
    members = member_surfaces(basket, legs, times[-1])
    dynamics, index_fit = fit_to_index(basket, members, legs, weights, times, particles)
    return JointModel(dynamics, *jax.lax.stop_gradient((members, index_fit)))


@stored_jit
def _trained_policy(basket: BasketModel, contract: Contract, dynamics: Dynamics) -> ExercisePolicy:
    """Return the contract's exercise policy, fitted by regression on paths of `dynamics`.

    The training paths are further replicates of the contract's sampler, so they are independent of
    those that price it. The policy has no derivatives.
    """
    basket, contract, dynamics = jax.lax.stop_gradient((basket, contract, dynamics))
    assert contract.sampler is not None
    sampler = dataclasses.replace(contract.sampler, active=None)
    payoff, simulate = _path_generator(basket, contract, dynamics, sampler)
    dates = np.size(payoff.dates)
    paths = min(max(sampler.paths, 4096), _TRAINING_PATHS, _TRAINING_POINTS // dates)
    replicates, blocks = np.divmod(np.arange(-(-paths // sampler.block_size)), sampler.blocks)

    def record(place: tuple[Array, Array]) -> PathsAtDates:
        return PathsAtDates.of(simulate(*place), payoff)

    recorded = map_over_devices(record, (sampler.replicates + replicates, blocks))
    return ExercisePolicy.fit(payoff, PathsAtDates.joined(recorded))
