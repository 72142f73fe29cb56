"""The size of the members' common vol factor, for a model that was calibrated to an index.

The particles keep the members' smiles and the basket's whatever the factor's size, so one freedom
is left. It is spent on the law of the worst member. Two fits give the particles' errors in the
quadrature's worst-of puts, at half time and at the expiry. Those are taken to be linear in the
size, which is then found by least squares, with a pull toward 0.5.

This choice is our own heuristic. The particle method itself is in `particles`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.basket.legs import FEW_LEGS
from elvjax.engines.joint.fitting import joint_chain
from elvjax.engines.joint.local_vols import member_model
from elvjax.engines.joint.particles import checked_times
from elvjax.engines.joint.smiles import worst_of_puts
from elvjax.model.basket_model import BasketModel
from elvjax.programs.program import program
from elvjax.programs.threads import side_by_side

_TRIALS, _USUAL, _MOST = np.array([0.25, 0.6]), 0.5, 1.0
# A unit of the size away from the usual one costs as much as this error in each put.
_PULL = 2e-3
# The puts' strikes, in the members' mean deviation below the forward.
_STRIKES = np.array([1.5, 1.0, 0.5, 0.0])


def fitted_vol_factor(
    whole: BasketModel,
    legs: Int[ArrayLike, " name"],
    years: Float[ArrayLike, ""],
    steps: int,
    particles: int,
) -> Float[Array, ""]:
    """Return the factor's long-run deviation for the `legs` of a basket that `driftless` made.

    It depends on the basket and the expiry at `years`, and on none of a trade's other terms.
    """
    times = years * np.linspace(0, 1, steps + 1) ** 2

    def trial(size: np.float64) -> Array:
        return joint_chain(whole, legs, years, times, True, size, particles).results[-1].states

    trials = side_by_side([functools.partial(trial, size) for size in _TRIALS], (whole, years))
    return _vol_factor(whole, legs, times, trials)


@functools.partial(program, is_light=lambda given: given["whole"].leg_count <= FEW_LEGS)
def _vol_factor(
    whole: BasketModel,
    legs: Int[Any, " name"],
    times: Float[Any, " time"],
    trials: list[Float[Array, "check name path"]],
) -> Float[Array, ""]:
    """Return the size that best fits the puts, from the particles' states in the two `trials`."""
    dates = checked_times(times)
    strikes, wanted = jax.lax.map(lambda date: _model_put_spreads(whole, legs, date), dates)
    low, high = (jax.vmap(_particle_put_spreads)(states, strikes) - wanted for states in trials)
    slopes = (high - low) / np.diff(_TRIALS).item()
    usual = low + slopes * (_USUAL - _TRIALS[0])
    size = _USUAL - jnp.mean(slopes * usual) / (jnp.mean(slopes**2) + _PULL**2)
    return jnp.clip(size, 0.0, _MOST)


def _model_put_spreads(
    whole: BasketModel, legs: Int[Array, " name"], years: Float[Array, ""]
) -> tuple[Float[Array, " strike"], Float[Array, " strike"]]:
    """Return some strikes, and at each the worst-of put less the mean single-name put.

    The size is fitted to this difference because most of the particles' noise cancels in it.
    """
    strikes = jnp.exp(-_STRIKES * whole.surface.at(years).width()[legs].mean())
    own = jax.vmap(lambda leg: member_model(whole, leg).time_values(years, strikes))(legs)
    return strikes, worst_of_puts(whole, years, strikes) - own.mean(axis=0)


def _particle_put_spreads(
    states: Float[Array, "name path"], strikes: Float[Array, " strike"]
) -> Float[Array, " strike"]:
    """Return the same difference as a mean over particles, whose `states` are ln(S/F)."""
    puts = jnp.maximum(strikes[:, None, None] - jnp.exp(states)[None], 0.0)
    return jnp.mean(puts.max(axis=1) - puts.mean(axis=1), axis=1)
