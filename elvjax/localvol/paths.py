"""Monte Carlo on a basket's local volatility."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.localvol.bridge import bridged, step_times
from elvjax.localvol.paths_step import Move, StepTable
from elvjax.localvol.surface import LocalVol
from elvjax.localvol.walk import Walk
from elvjax.numerics.sampling import Estimate, Sampler, replicate_means, summarise

OfWalk = Callable[[Walk], Float[Array, " path"]]


def path_average(
    surface: LocalVol,
    dates: Float[Array, " date"],
    payments: OfWalk,
    control: OfWalk,
    sampler: Sampler,
    stochastic_vol: Any = None,
) -> Estimate:
    """The mean of `payments` over paths through `dates`, with a step for each dimension sampled.

    As much of `control`, whose mean is 0, is taken off as best cancels the payments' scatter.
    """
    times, marks = step_times(dates, sampler.dimensions)
    tables = jax.vmap(StepTable.of, (None, 0, 0))(surface, times[:-1], times[1:])
    forwards, units = jax.vmap(surface.forward)(times), jax.vmap(surface.unit)(times)[:, None]
    discounts = surface.discount(times)
    typical = jax.vmap(StepTable.at, (0, None))(tables, jnp.zeros(1)).size[:, 0]
    # A state's unit of height, which is negative for a basket that is only short.
    stretch = units if surface.absolute else jnp.sign(units)
    origins = forwards[:, None] if surface.absolute else stretch * jnp.log(stretch * units)

    def walk(replicate: Array, block: Array) -> Walk:
        shocks = bridged(sampler.normals(replicate, block).T, times)
        states, moves = _simulate(tables, shocks)
        growth = states if surface.absolute else jnp.expm1(states)
        return Walk(
            times=times,
            marks=marks,
            forwards=forwards,
            discounts=discounts,
            levels=forwards[:, None] + units * growth,
            heights=origins + stretch * states,
            variances=(stretch[1:] * moves.size) ** 2,
            tilts=2 * moves.skew / (stretch[1:] * moves.size**2),
            shocks=shocks,
            typical=typical * stretch[1:, 0],
            key=jax.random.fold_in(sampler.key(replicate, block), 1),
            absolute=surface.absolute,
        )

    def moments(replicate: Array, block: Array) -> tuple[Array, Array]:
        paths = walk(replicate, block)
        paid = payments(paths)
        fixed, hedge = jax.lax.stop_gradient(paid), jax.lax.stop_gradient(control(paths))
        return paid, jnp.stack([hedge, hedge * fixed, hedge**2], axis=1)

    paid, controls = replicate_means(moments, sampler)
    return summarise(paid - _ratio(jax.lax.stop_gradient(paid), controls) * controls[:, 0])


def _simulate(
    tables: StepTable, shocks: Float[Array, "step path"]
) -> tuple[Float[Array, "time path"], Move]:
    def advance(states: Array, step: tuple[StepTable, Array]) -> tuple[Array, tuple[Array, Move]]:
        move = step[0].at(states)
        states += move.of(step[1])
        return states, (states, move)

    start = jnp.zeros(shocks.shape[1])
    _, (states, moves) = jax.lax.scan(advance, start, (tables, shocks))
    return jnp.concatenate([start[None], states]), moves


def _ratio(paid: Float[Array, " replicate"], controls: Float[Array, "replicate 3"]) -> Array:
    """The slope of the payments on the control, over all paths."""
    mean, product, square = controls.mean(axis=0)
    variance = square - mean**2
    # A control that no path moves says nothing.
    moves = variance > 1e-6 * square
    return jnp.where(moves, (product - mean * paid.mean()) / jnp.where(moves, variance, 1.0), 0.0)
