"""Monte Carlo on a basket's local volatility."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvjax.localvol.bridge import bridged, step_times
from elvjax.localvol.leverage import calibrate_leverage
from elvjax.localvol.paths_step import Move, StepTable
from elvjax.localvol.stochastic import StochasticLocalVol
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
    stochastic_vol: StochasticLocalVol | None = None,
) -> Estimate:
    """The mean of `payments` over paths through `dates`.

    A step takes one of the sampler's dimensions, or two with `stochastic_vol`. As much of
    `control`, whose mean is 0, is taken off as best cancels the payments' scatter.
    """
    leverage, steps = None, sampler.dimensions
    if stochastic_vol is not None:
        leverage, steps = calibrate_leverage(surface, stochastic_vol, dates[-1]), steps // 2
    times, marks = step_times(dates, steps)
    tables = jax.vmap(StepTable.of, (None, None, 0, 0))(surface, leverage, times[:-1], times[1:])
    forwards, units = jax.vmap(surface.forward)(times), jax.vmap(surface.unit)(times)[:, None]
    discounts = surface.discount(times)
    typical = jax.vmap(StepTable.at, (0, None))(tables, jnp.zeros(1)).size[:, 0]
    # A state's unit of height, which is negative for a basket that is only short.
    stretch = units if surface.absolute else jnp.sign(units)
    origins = forwards[:, None] if surface.absolute else stretch * jnp.log(stretch * units)

    def walk(replicate: Array, block: Array) -> Walk:
        normals = sampler.normals(replicate, block).T
        if stochastic_vol is None:
            shocks = bridged(normals, times)
            states, moves = _simulate(tables, shocks)
        else:
            shocks, others = bridged(normals[::2], times), bridged(normals[1::2], times)
            states, moves = _simulate_with_factor(tables, stochastic_vol, times, shocks, others)
        states = jnp.pad(states, ((1, 0), (0, 0)))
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
) -> tuple[Float[Array, "step path"], Move]:
    def advance(states: Array, step: tuple[StepTable, Array]) -> tuple[Array, tuple[Array, Move]]:
        move = step[0].at(states)
        states += move.of(step[1])
        return states, (states, move)

    return jax.lax.scan(advance, jnp.zeros(shocks.shape[1]), (tables, shocks))[1]


def _simulate_with_factor(
    tables: StepTable,
    model: StochasticLocalVol,
    times: Float[Array, " time"],
    shocks: Float[Array, "step path"],
    others: Float[Array, "step path"],
) -> tuple[Float[Array, "step path"], Move]:
    """The factor's own surprise stands for the part of the basket's shock that it shares."""
    # A trace of noise keeps that surprise readable at no mixing.
    noise = jnp.hypot(model.noise, 1e-4)
    model = eqx.tree_at(lambda m: (m.mixing, m.vol_of_variance), model, (1.0, noise))
    shared = model.correlation
    apart = jnp.sqrt(1 + 1e-12 - jnp.square(shared))

    def advance(now: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Any]:
        (states, factors), (table, years, shocks, others) = now, step
        later = model.advance(factors, years, shared * shocks + apart * others)
        surprise = later - factors - model.mean_reversion * model.memory(years) * (1 - factors)
        surprise *= (1 + model.mean_reversion * years / 2) / (noise * jnp.sqrt(years))
        move, mean = table.at(states), (factors + later) / 2
        steady = jnp.abs(move.steady) + 1e-12
        own = jnp.sqrt(steady + apart**2 * mean) * (apart * shocks - shared * others)
        variance = steady + mean
        states += move.of(shared * surprise + own, variance)
        skew = move.skew * variance + move.size * shared * noise * jnp.sqrt(years) / 4
        return (states, later), (states, Move(move.drift, move.size * jnp.sqrt(variance), skew))

    start = jnp.zeros(shocks.shape[1])
    return jax.lax.scan(advance, (start, start + 1), (tables, jnp.diff(times), shocks, others))[1]


def _ratio(paid: Float[Array, " replicate"], controls: Float[Array, "replicate 3"]) -> Array:
    """The slope of the payments on the control, over all paths."""
    mean, product, square = controls.mean(axis=0)
    variance = square - mean**2
    # A control that no path moves says nothing.
    moves = variance > 1e-6 * square
    return jnp.where(moves, (product - mean * paid.mean()) / jnp.where(moves, variance, 1.0), 0.0)
