"""The finite-difference solver, to which a product describes itself by its events."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.localvol.leverage import mean_factors
from elvjax.localvol.mesh import Barrier, Clock, Space, lay_clock, lay_lattice, lay_space
from elvjax.localvol.nodes import Event, Exercise, Nodes
from elvjax.localvol.plane import PlaneRates
from elvjax.localvol.schemes import Rates
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.surface import LocalVol

_CELLS = 80
_FACTOR_CELLS = 12
_FREE_STEPS = 12
_STEPS_PER_DATE = 2
# An expiry of today is solved at this one, and the result left unused.
_SOONEST = 1e-10


class Contract(NamedTuple):
    """The arguments of `solve` that describe a product."""

    dates: Float[Array, " date"]
    event: Event
    layers: int
    barrier: Barrier | None
    exercise: Exercise | None


def solve(
    surface: LocalVol,
    dates: Float[Array, " date"],
    event: Event,
    *,
    layers: int = 1,
    barrier: Barrier | None = None,
    exercise: Exercise | None = None,
    stochastic_vol: StochasticLocalVol | None = None,
    resolution: float = 1.0,
) -> Float[Array, " layer"]:
    """Today's value of each layer of a product, by Richardson's extrapolation from two grids.

    `dates` rise to expiry, and may repeat and hold 0. On each distinct date, from the last,
    `event(index, nodes, values)` turns the values just after it into those just before, in cash of
    that date. `index` is the date's first place in `dates`, and after expiry the values are 0.
    `exercise` gives what the holder can take at any time. `resolution` scales nodes and steps.
    """
    contract = Contract(jnp.asarray(dates, float), event, layers, barrier, exercise)
    coarse, fine = (
        roll_back(surface, contract, stochastic_vol, resolution, split) for split in (1, 2)
    )
    return _today(surface, contract, fine + (fine - coarse) / 3)


def roll_back(
    surface: LocalVol,
    contract: Contract,
    stochastic_vol: StochasticLocalVol | None,
    resolution: float,
    split: int,
) -> Float[Array, " layer"]:
    """The values just after today, on one grid. Their error falls as the square of `split`."""
    space, clock = _lay_out(surface, contract, stochastic_vol is not None, resolution, split)
    lattice = lay_lattice(surface, space, clock.times)
    final = np.arange(len(lattice.lengths)) == len(lattice.lengths) - 1
    discounts = surface.discount(clock.times)
    ends = (clock.dates[1:], Nodes(lattice.levels, clock.times[1:], final), discounts[1:])

    def run(rates_of: Callable, steps: Any, rows: tuple[int, ...]) -> Array:
        def step(values: Array, inputs: tuple) -> tuple[Array, None]:
            step, (date, nodes, discount), earlier_discount = inputs
            values = _act(contract, date, nodes, values / discount) * discount
            rates = rates_of(step)
            return _watch(contract.barrier, space, rates, values, discount, earlier_discount), None

        zeros = jnp.zeros((contract.layers, *rows, len(space.points)))
        values, _ = jax.lax.scan(step, zeros, (steps, ends, discounts[:-1]), reverse=True)
        return values[..., space.spot]

    if stochastic_vol is None:
        variances = lattice.variances * lattice.lengths[:, None]
        return run(lambda rates: rates, Rates.of(space.points, variances, lattice.drifts), ())

    cells = max(round(resolution * _FACTOR_CELLS), 6)
    factors, start = stochastic_vol.levels(clock.times[-1], cells, split)
    means = mean_factors(stochastic_vol, factors, start, space, lattice)
    plane = lambda step: PlaneRates.of(stochastic_vol, factors, space.points, *step)  # noqa: E731
    return run(plane, (lattice, means), (len(factors),))[:, start]


def _lay_out(
    surface: LocalVol, contract: Contract, whole: bool, resolution: float, split: int
) -> tuple[Space, Clock]:
    """The grids. They go on past a knock-out only if the basket's `whole` density is needed."""
    dates = jnp.where(contract.dates[-1] > 0, contract.dates, _SOONEST)
    barrier = contract.barrier
    if whole and barrier is not None:
        barrier = Barrier(barrier.level, barrier.up, knock_in=True)
    # Close dates leave sharp features, as narrow as the move from one date to the next.
    cells = round(resolution * _CELLS * max(1.0, math.sqrt(len(dates) / 64)))
    space = lay_space(surface, dates[-1], barrier, max(cells, 8), split)
    free, per_date = (math.ceil(resolution * count) for count in (_FREE_STEPS, _STEPS_PER_DATE))
    if contract.exercise is not None:
        # Exercise at each step errs by the step, so steps shrink as the square of the cells.
        free, split = 3 * free, split**2
    return space, lay_clock(dates, surface.knots, free, per_date, split)


def _act(contract: Contract, date: Array, nodes: Nodes, values: Array) -> Array:
    """The values before the event of a date, if there is one, and before any early exercise."""

    def event(values: Array) -> Array:
        return jnp.broadcast_to(contract.event(date, nodes, values), values.shape).astype(float)

    on_all_rows = event if values.ndim == 2 else jax.vmap(event, 1, 1)
    values = jax.lax.cond(date >= 0, on_all_rows, lambda values: values, values)
    if contract.exercise is None:
        return values
    # At expiry the product's own payoff stands: rounding its kink twice would bias it.
    return jnp.where(nodes.final, values, nodes.maximum(values, contract.exercise(nodes.levels)))


def _watch(
    barrier: Barrier | None,
    space: Space,
    rates: Rates | PlaneRates,
    values: Array,
    discount: Array,
    earlier_discount: Array,
) -> Array:
    """Move present values back a step, holding those at a barrier to what a touch gives."""
    if barrier is None:
        return rates.step_back(values)
    if barrier.knock_in:
        values, later = jnp.split(values, 2)
        earlier = rates.step_back(later)
    else:
        rebates = jnp.reshape(barrier.rebate, (-1,) + (1,) * (values.ndim - 1))
        later, earlier = rebates * discount, rebates * earlier_discount
    gains = jnp.where(space.beyond, earlier - later, 0.0)
    values = rates.held(space.beyond).step_back(jnp.where(space.beyond, later, values), gains)
    return jnp.concatenate([values, earlier]) if barrier.knock_in else values


def _today(surface: LocalVol, contract: Contract, later: Float[Array, " layer"]) -> Array:
    """Apply what happens today, where the level is known and nothing needs smoothing."""
    expired = contract.dates[-1] <= 0
    nodes = Nodes(surface.spot[None], jnp.zeros(()), expired)
    date = jnp.where(contract.dates[0] <= 0, 0, -1)
    values = _act(contract, date, nodes, jnp.where(expired, 0.0, later)[:, None])[:, 0]
    barrier = contract.barrier
    if barrier is None:
        return values
    touched = jnp.tile(jnp.split(values, 2)[1], 2) if barrier.knock_in else barrier.rebate
    return jnp.where(barrier.touched(surface.spot), touched, values)
