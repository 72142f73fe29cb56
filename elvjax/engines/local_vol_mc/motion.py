"""Paths of the state, step by step, under local or stochastic-local volatility."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.engines.paths import girsanov
from elvjax.engines.paths.brownian import scan_steps
from elvjax.engines.paths.step import Move, StepTable
from elvjax.engines.paths.tables import START, following
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.numerics.sampling import NormalBlock


class BarrierHeights(NamedTuple):
    """Where closely watched barriers lie on each step, for the drift of `girsanov`.

    A path's height is `origin` + `stretch` * its state, and `barriers` are heights too.
    """

    origin: Float[Array, "*step"]
    stretch: Float[Array, "*step"]
    barriers: Float[Array, "*step side"]
    per_look: Float[Array, "*step"]

    def drifts(
        self, states: Float[Array, "1 path"], response: Float[Array, "1 path"]
    ) -> Float[Array, "1 path"]:
        """Return the drift of each path's shock, a unit of which moves its state by `response`."""
        heights, deviations = self.origin + self.stretch * states, self.stretch * response
        distances = (self.barriers[:, None, None] - heights[None]) / deviations[None]
        return girsanov.undoing_shocks(heights, deviations, distances, self.per_look)


class Motion(NamedTuple):
    """Simulated paths: the state after each step, that step's coefficients and its shock.

    `log_weights` are the log likelihood ratios of `girsanov`: 0, but with derivatives. For a
    quanto, `undrifted` sums the same moves without its drift, and so gives a martingale.
    """

    states: Float[Array, "step 1 path"]
    moves: Move
    shocks: Float[Array, "step path"]
    log_weights: Float[Array, "step #path"]
    undrifted: Float[Array, "step 1 path"] | None


def local_motion(
    tables: StepTable,
    barriers: BarrierHeights | None,
    times: Float[Array, " time"],
    block: NormalBlock,
    shifts: Float[Array, " step"] | None,
) -> Motion:
    """Simulate the basket's state from 0 under local vol, and return it after every step.

    `tables` holds the coefficients of each step between `times`, and `block` the normals. A
    quanto's `shifts`, -k_B times the root of each step's length, are added to them.
    """

    def advance(now: tuple, step: tuple, shocks: Array) -> tuple[tuple, Motion]:
        (states, places, undrifted), (table, next_width, barriers, shift) = now, step
        move = table.at(states, places)
        drifted, log_weights = _with_drift(barriers, states, move.size, shocks)
        if shift is not None:
            undrifted, drifted = undrifted + move.of(drifted), drifted + shift
        states += move.of(drifted)
        places = table.locate(states, next_width)
        return (states, places, undrifted), Motion(states, move, shocks[0], log_weights, undrifted)

    zeros, steps = jnp.zeros((1, block.size)), (tables, following(tables.width), barriers, shifts)
    start = zeros, zeros + START, None if shifts is None else zeros
    return scan_steps(advance, start, steps, times, block, 1)[1]


def stochastic_motion(
    tables: StepTable,
    barriers: BarrierHeights | None,
    times: Float[Array, " time"],
    block: NormalBlock,
    shifts: Float[Array, " step"] | None,
    model: StochasticLocalVol,
) -> Motion:
    """Simulate the basket's state y (see `LocalVol`) from 0 under stochastic local vol.

    The arguments are those of `local_motion`. Of two independent shocks, the first drives the
    basket, and rho times it plus sqrt(1 - rho^2) times the other drives the variance factor. That
    starts at 1, takes the quadratic-exponential step (Andersen, 2008), and is not returned.

    The part of the basket's shock that it shares with the variance factor is recovered from that
    factor's own move, less its expected move. See `StochasticLocalVol.advance` for the scheme.
    A quanto's drift is in the local vol, as on the grid, so that its vanillas keep their prices.
    """
    # Without a trace of noise, that increment could not be recovered at a mixing of 0.
    noise = jnp.hypot(model.noise, 1e-4)
    model = eqx.tree_at(lambda m: (m.mixing, m.vol_of_variance), model, (1.0, noise))
    shared = model.correlation
    apart = jnp.sqrt(1 + 1e-12 - jnp.square(shared))

    def advance(now: tuple, step: tuple, normals: Array) -> tuple[tuple, Motion]:
        (states, factors, undrifted), (table, barriers, years, shift) = now, step
        shocks, others = normals[:1], normals[1:]
        later = model.advance(factors[0], years, (shared * shocks + apart * others)[0])[None]
        innovation = later - factors - model.mean_reversion * model.memory(years) * (1 - factors)
        innovation *= (1 + model.mean_reversion * years / 2) / (noise * jnp.sqrt(years))
        move, mean = table.at(states), (factors + later) / 2
        steady = jnp.abs(move.steady) + 1e-12
        variance, own_size = steady + mean, jnp.sqrt(steady + apart**2 * mean)
        response = move.size * jnp.maximum(own_size, 0.4)
        own, log_weights = _with_drift(barriers, states, response, apart * shocks - shared * others)
        change = move.of(shared * innovation + own_size * own, variance)
        if shift is not None:
            undrifted, change = undrifted + change, change + shift * move.local_size
        states += change
        skew = move.skew * variance + move.size * shared * noise * jnp.sqrt(years) / 4
        move = Move(move.drift * variance, move.size * jnp.sqrt(variance), skew)
        return (states, later, undrifted), Motion(states, move, shocks[0], log_weights, undrifted)

    zeros, steps = jnp.zeros((1, block.size)), (tables, barriers, jnp.diff(times), shifts)
    start = zeros, zeros + 1, None if shifts is None else zeros
    return scan_steps(advance, start, steps, times, block, 2)[1]


def _with_drift(
    barriers: BarrierHeights | None, states: Array, response: Array, shocks: Array
) -> tuple[Array, Array]:
    """Return `shocks` with Girsanov's drift if there are `barriers`, and its log likelihood ratio.

    `response` is how far one unit of shock moves the `states`.
    """
    if barriers is None:
        return shocks, jnp.zeros(1)
    return girsanov.drifted(shocks, barriers.drifts(states, response))
