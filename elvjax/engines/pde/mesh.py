"""Grids in the basket's level and in time, with the spot, a barrier and every date on them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from elvjax.localvol.table import LocalVol
from elvjax.products.monitoring import BarrierMonitor

# Nodes are even within about this many deviations of the spot, and widen in proportion beyond.
_EVEN_DEVIATIONS = 0.6


class SpaceGrid(NamedTuple):
    """Holds the PDE grid's nodes along the basket's level.

    `states` are their states today, such as ln(level / spot), and `points` are coordinates in which
    the level is linear. `spot` is the node of today's spot, and `beyond` marks the nodes at or past
    a barrier. The nodes move with the forward, unless a barrier has them `pinned` to their levels.
    """

    states: Float[Array, " node"]
    points: Float[Array, " node"]
    spot: Int[Array, ""]
    beyond: Bool[Array, " node"]
    pinned: bool


class TimeGrid(NamedTuple):
    """Holds the PDE grid's times in `years`, from 0 to the expiry.

    `dates` gives the index of the payoff's date at each time, or -1 at a time that is not one.
    """

    years: Float[Array, " time"]
    dates: Int[Array, " time"]


def space_grid(
    local_vol: LocalVol,
    expiry: Float[Array, ""],
    cells: int,
    split: int,
    barrier: BarrierMonitor | None = None,
    ends_at_barrier: bool = False,
) -> SpaceGrid:
    """Return the grid's nodes in the basket's level, densest near the spot, which is a node.

    There are `cells` times `split` cells, over the range that matters by `expiry`. Every `split`-th
    node forms the coarse grid. A `barrier` that is in range and not yet touched lies on a node, and
    stays on it in a Greek. With `ends_at_barrier` the grid is sized to stop there.
    """
    reach, deviation = local_vol.reach(expiry), local_vol.deviation(expiry)
    if barrier is not None:
        drift = stop_gradient(local_vol.states(0.0, local_vol.forward(expiry)))
        reach += jnp.stack([jnp.minimum(drift, 0.0), jnp.maximum(drift, 0.0)])
        deviation = jnp.hypot(deviation, drift)
    scale = _EVEN_DEVIATIONS * deviation
    down, up = jnp.arcsinh(jnp.abs(reach) / scale)

    def centred(down: Array, up: Array) -> tuple[Array, Array, Array]:
        pitch = (down + up) / cells
        below = jnp.clip(jnp.round(down / pitch), 2, cells - 2)
        return pitch, below, jnp.arange(cells * split + 1) / split - below

    def space(stretched: Array, below: Array, beyond: Array) -> SpaceGrid:
        states = scale * jnp.sinh(stretched)
        points = jnp.exp(states) if local_vol.lamperti is None else local_vol.lamperti.gaps(states)
        return SpaceGrid(
            states, points, (below * split).astype(jnp.int32), beyond, barrier is not None
        )

    if barrier is None:
        pitch, below, index = centred(down, up)
        return space(pitch * index, below, jnp.zeros(len(index), bool))

    above = jnp.logical_xor(jnp.greater(barrier.directions, 0), local_vol.unit(0.0) < 0)
    side, room = jnp.where(above, 1.0, -1.0), jnp.where(above, up, down)
    distance = jnp.arcsinh(jnp.maximum(side * local_vol.states(0.0, barrier.levels) / scale, 1e-12))
    matters = (distance < room) & ~barrier.is_touched(local_vol.spot)
    distance = jnp.where(matters, distance, room)
    if ends_at_barrier:
        room = stop_gradient(distance)
    down, up = jnp.where(above, down, room).min(), jnp.where(above, room, up).min()
    pitch, below, index = centred(down, up)
    count = jnp.maximum(jnp.round(stop_gradient(distance) / pitch), 2)
    count = jnp.minimum(count, jnp.where(above, cells - below, below))[:, None]
    # Cells as far as a barrier take its pitch, which then relaxes to the grid's. A lone barrier
    # sets the pitch on both sides of the spot, and each of two on its own side.
    near, outward = jnp.clip(index[None, :], -count, count), side[:, None] * index[None, :]
    eased = (near + 3 * jnp.tanh((index[None, :] - near) / 3)) * ((outward > 0) | (len(side) == 1))
    stretched = pitch * index + (distance / count[:, 0] - pitch) @ eased
    return space(stretched, below, jnp.any(matters[:, None] & (outward >= count), axis=0))


def time_grid(
    local_vol: LocalVol,
    dates: Float[Array, " date"],
    free_steps: int,
    steps_per_date: int,
    split: int,
) -> TimeGrid:
    """Return the grid's times from 0 to the last of `dates`, and which of them are dates.

    They include every date, ex-date and knot of the local vol in that span. Each date and ex-date
    brings `steps_per_date` steps. `free_steps` more are spread evenly in the square root of time,
    in which a smile first widens. Every step is then split into `split`.
    """
    expiry, knots, ex_dates = dates[-1], local_vol.knots, local_vol.ex_dates_among(dates)
    early = knots < expiry
    if len(ex_dates):
        # A knot within rounding of an ex-date would be a second time on it.
        early &= ~local_vol.is_ex_date(knots)
    stops = jnp.concatenate([dates, ex_dates, jnp.where(early, knots, expiry)])
    is_new = dates > jnp.append(0.0, dates[:-1])
    is_apart = jnp.all(ex_dates[:, None] != dates[None, :], axis=1)
    least = jnp.concatenate([is_new * steps_per_date, is_apart * steps_per_date, early.astype(int)])
    # A date on a knot comes first, so that theta moves it into the period before.
    order = jnp.argsort(stop_gradient(stops), stable=True)
    stops, least = stops[order], least[order]
    roots = jnp.where(stops > 0, jnp.sqrt(jnp.where(stops > 0, stops, 1.0)), 0.0)

    steps = free_steps + steps_per_date * (len(dates) + len(ex_dates)) + len(knots)
    spare = (steps - least.sum()) * stop_gradient(roots / roots[-1])
    ends = split * (jnp.cumsum(least) + jnp.round(spare).astype(int))
    count = np.arange(1, steps * split + 1)
    span = jnp.searchsorted(ends, count)
    begin, end = jnp.append(0, ends)[span], ends[span]
    elapsed = (count - begin) / (end - begin)
    # In this form the steps between equal marks have a length of exactly 0, and never less.
    root = jnp.append(0.0, roots)[span]
    rise = elapsed * (roots[span] - root)
    times = jnp.append(0.0, stops)[span] + rise * (2 * root + rise)
    on_date = (count == end) & (order[span] < len(dates))
    times = jnp.where(count == end, stops[span], times)
    return TimeGrid(jnp.append(0.0, times), jnp.append(-1, jnp.where(on_date, order[span], -1)))
