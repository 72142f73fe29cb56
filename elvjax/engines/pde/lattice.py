"""The coefficients of the pricing equation on nested grids, as one list of time steps.

A coarse grid is padded to the fine one's size and its steps come first, so that one loop, compiled
once, solves both.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from elvjax.engines.pde.dividends import DividendDrop
from elvjax.engines.pde.mesh import SpaceGrid, TimeGrid
from elvjax.engines.pde.schemes import GridAxis
from elvjax.localvol.table import LocalVol

# The coefficients of this many nodes times steps are held at once, at most.
_MOST_HELD = 2**18


class Schedule(NamedTuple):
    """The time steps of all the grids, end to end: each one's grid, and its two times' indices."""

    grids: Int[Array | np.ndarray, "*step"]
    start: Int[Array | np.ndarray, "*step"]
    end: Int[Array | np.ndarray, "*step"]


class TimeSteps(NamedTuple):
    """The coefficients of some time steps.

    `grids` says which grid a step is on, and `first` and `final` mark that grid's two ends. At a
    step's end, `ends` is the time, `dates` the index of the payoff's date or -1, and `levels` the
    basket's level at each node. The node's coordinate has the variance rate `variances` in the
    middle of the step, and `drifts` and `discounts` are over the whole step. `drops` is None for a
    basket that pays no cash dividend.
    """

    grids: Int[Array | np.ndarray, "*step"]
    first: Bool[Array | np.ndarray, "*step"]
    final: Bool[Array | np.ndarray, "*step"]
    ends: Float[Array, "*step"]
    dates: Int[Array, "*step"]
    levels: Float[Array, "*step node"]
    lengths: Float[Array, "*step"]
    variances: Float[Array, "*step node"]
    drifts: Float[Array, "*step node"]
    discounts: Float[Array, "*step"]
    drops: DividendDrop | None


class NestedGrids(NamedTuple):
    """Grids that each take every `strides`-th node of one `SpaceGrid`, and the steps of them all.

    On each grid, `spots` is the node of today's spot, and `beyond` marks those past a barrier.
    `steps` gives the coefficients of any part of the `schedule`.
    """

    strides: Int[np.ndarray, " grid"]
    axis: GridAxis
    spots: Int[Array, " grid"]
    beyond: Bool[Array, "grid node"]
    years: Float[Array, " time"]
    schedule: Schedule
    steps: Callable[[Schedule], TimeSteps]

    def scan(
        self, run: Callable[[Any, TimeSteps, Any], Any], carry: Any, inputs: Any, reverse: bool
    ) -> Any:
        """Return the outputs of `run(carry, steps, inputs)`, which scans some steps, on them all.

        `inputs` has a row for each step. A large grid is run in blocks of about the root of its
        number of steps, which a gradient repeats in turn, so that memory grows as that root.
        """
        count = len(self.schedule.grids)
        if count * self.beyond.shape[1] <= _MOST_HELD:
            return run(carry, self.steps(self.schedule), inputs)[1]
        size = math.ceil(math.sqrt(count) / 2)
        # The last step is repeated to fill the last block. It starts afresh when run backward.
        rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)

        @jax.checkpoint  # pyright: ignore
        def run_block(carry: Any, block: tuple[Schedule, Any]) -> Any:
            return run(carry, self.steps(block[0]), block[1])

        blocks = jax.tree.map(lambda part: part[rows], (self.schedule, inputs))
        outputs = jax.lax.scan(run_block, carry, blocks, reverse=reverse)[1]
        return outputs.reshape(-1, *outputs.shape[2:])[:count]


def pick_nodes(count: int, strides: Int[np.ndarray, " grid"]) -> Int[np.ndarray, "grid node"]:
    """Return a row of node indices 0, s, 2s, ... below `count` for each stride s.

    Each row is padded to the length `count` with the last node's index.
    """
    return np.minimum(strides[:, None] * np.arange(count), count - 1)


def nested_grids(
    local_vol: LocalVol, space: SpaceGrid, times: TimeGrid, strides: tuple[tuple[int, int], ...]
) -> NestedGrids:
    """Return subgrids of `space` and `times`, with the PDE's coefficients on every step.

    Each pair (m, n) in `strides` gives a grid of every m-th node and every n-th time. The
    coefficients are the local variance, drift, discount and any cash dividend. The drift is 0 if
    the nodes move with the forward, and is the carry if they are pinned to fixed levels. A quanto's
    drift also loses k_B times the local vol.
    """
    node_strides, time_strides = np.array(strides).T
    last = len(times.years) - 1
    grids = np.repeat(np.arange(len(strides)), last // time_strides)
    start = np.concatenate([np.arange(0, last, stride) for stride in time_strides])
    schedule = Schedule(grids, start, start + time_strides[grids])
    picks = pick_nodes(len(space.points), node_strides)

    def frame(before: bool) -> tuple[Array, Array]:
        units = jax.vmap(lambda t: local_vol.unit(t, before))(times.years)[:, None]
        forwards = jax.vmap(lambda t: local_vol.forward(t, before))(times.years)[:, None]
        return forwards if local_vol.absolute else 0 * units, units

    # A step runs from just after one time's dividend to just before the next one's.
    offsets, units = frame(False)
    cum_offsets, cum_units = frame(True) if np.size(local_vol.ex_dates) else (offsets, units)
    discounts = local_vol.discount(times.years)

    def steps(schedule: Schedule) -> TimeSteps:
        grids, start, end = schedule
        states, points = space.states[picks][grids], space.points[picks][grids]
        lamperti, landings = local_vol.lamperti, None
        sizes = points if lamperti is None else lamperti.slopes(points)
        if space.pinned:
            levels = cum_levels = offsets[0, 0] + units[0, 0] * points
            unit, offset = (
                (units[start] + cum_units[end]) / 2,
                (offsets[start] + cum_offsets[end]) / 2,
            )
            moving = (levels - offset) / unit
            carry = cum_offsets[end] - offsets[start] + (cum_units[end] - units[start]) * moving
            drifts = carry / units[0, 0]
            ex_levels = offsets[end] + units[end] * (levels - cum_offsets[end]) / cum_units[end]
            landings = (ex_levels - offsets[0, 0]) / units[0, 0]
            if lamperti is not None:
                states, sizes = (
                    lamperti.states(moving),
                    lamperti.slopes(moving) * unit / units[0, 0],
                )
            else:
                states -= jnp.log(unit / units[0, 0])
        else:
            levels, drifts = offsets[end] + units[end] * points, jnp.zeros_like(points)
            cum_levels = cum_offsets[end] + cum_units[end] * points

        starts, ends = times.years[start], times.years[end]
        drops = None
        if np.size(local_vol.ex_dates):
            # Where several times fall on one ex-date, the step that reaches it takes the drop.
            is_due = local_vol.is_ex_date(ends) & (ends > starts)
            drops = DividendDrop(is_due, cum_levels, landings)
        middles = (starts + ends) / 2
        own_variances = jax.vmap(local_vol.variance)(middles, states)
        variances = own_variances * sizes**2
        if local_vol.is_quanto:
            pulls = jax.vmap(local_vol.fx_covariance)(middles) * (ends - starts)
            drifts -= pulls[:, None] * jnp.sqrt(own_variances) * sizes
        return TimeSteps(
            grids, start == 0, end == last, ends, times.dates[end], levels,
            ends - starts, variances, drifts, discounts[end] / discounts[start], drops,
        )  # fmt: skip

    axis, spots = GridAxis.of(space.points, picks), space.spot // node_strides
    return NestedGrids(node_strides, axis, spots, space.beyond[picks], times.years, schedule, steps)
