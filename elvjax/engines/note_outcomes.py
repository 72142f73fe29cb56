"""How a note ends, averaged over paths: when it is called, and whether it loses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.engines.engine import Contract
from elvjax.engines.joint.engine import JointMonteCarlo, path_mean
from elvjax.engines.joint.paths import JointPaths
from elvjax.engines.local_vol_mc.engine import LocalVolMonteCarlo
from elvjax.engines.paths.runner import Choices, run_forward
from elvjax.engines.rules import SampledObservation
from elvjax.engines.valuation import chain_of, tabulated
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.sampling import Estimate
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff
from elvjax.programs.program import program


def mean_outcomes(basket: BasketModel, contract: Contract, name: str) -> Estimate:
    """Return the chance of a call on each date, the mean life, the chance of a loss and its mean.

    The contract's engine is "local-vol-mc" or "joint-mc". `name` stands for the basket in warnings.
    """
    basket, contract, _ = tabulated(basket, contract, chain_of(basket, contract), name)
    is_joint = contract.engine is JointMonteCarlo
    return (_outcomes_on_joint_paths if is_joint else _outcomes_on_local_vol)(
        contract.funded(basket), contract
    )


def _outcomes(
    payoff: Payoff, paths: SamplePaths, choices: Choices | None
) -> Float[Array, "path outcome"]:
    """How the note ends on each path, as one row of numbers whose means are its statistics.

    The row holds the probability of a call on each date, then the life in years, the probability of
    a loss, and the loss. `choices` are the issuer's calls, if it has any.
    """
    count, dates = paths.levels.shape[1], jnp.asarray(payoff.dates)
    states = run_forward(payoff, paths, choices).states
    # Missed coupons are an amount, where the other states are probabilities.
    notes = [name for name in states if name != "owed"]
    alive = jnp.hstack([states[name].reshape(len(dates), -1, count) for name in notes]).sum(axis=1)
    called = -jnp.diff(alive, axis=0, prepend=1.0)
    life = dates @ called + dates[-1] * alive[-1]

    expiry = SampledObservation(jnp.array(len(dates) - 1), paths.levels[-1], jnp.ones(1))
    lost = shortfall = jnp.zeros(count)
    for name in notes:
        alone = {other: weights[-1] * (other == name) for other, weights in states.items()}
        weight = alone[name].reshape(-1, count).sum(axis=0)
        missing = weight - payoff.at_expiry(expiry, alone)
        lost += weight * (missing > 1e-9 * weight)
        shortfall += jnp.maximum(missing, 0.0)
    return jnp.vstack([called, life, lost, shortfall]).T


@program
def _outcomes_on_joint_paths(basket: BasketModel, contract: Contract) -> Estimate:
    """The means of `_outcomes` over the members' joint paths."""
    policy = contract.setup.policy

    def outcomes(payoff: Payoff, paths: JointPaths) -> Array:
        choices = None if policy is None else policy.apply(payoff, paths)[1]
        return _outcomes(payoff, paths, choices)

    return path_mean(outcomes, basket, contract)


class NoteOutcome(Payoff):
    """A payoff that pays entry `index` of the note's `_outcomes`, so that an engine averages it."""

    note: Payoff
    index: Any

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        return _outcomes(self.note, paths, None)[:, self.index]


@program
def _outcomes_on_local_vol(basket: BasketModel, contract: Contract) -> Estimate:
    """The means of `_outcomes` over paths of the basket's local vol."""
    note = contract.payoff

    def mean(index: Array) -> Estimate:
        outcome = NoteOutcome(note.dates, note, index, barrier=note.barrier)
        return LocalVolMonteCarlo().value(basket, dataclasses.replace(contract, payoff=outcome))

    return jax.vmap(mean)(jnp.arange(np.size(note.dates) + 3))
