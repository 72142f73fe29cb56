"""Backward induction on a grid: the pricing equation between dates, and a payoff's rules on them.

Between dates a value u solves du/dt + (variance / 2) u'' + drift u' = r u, where primes are
derivatives in the grid's coordinate and r is the interest rate. Values are held as layers, one for
each of the payoff's states (such as "alive" or "knocked_in"), in cash of the current time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvjax.engines import rules
from elvjax.engines.pde.dividends import DividendDrop
from elvjax.engines.pde.lattice import NestedGrids, TimeSteps, nested_grids
from elvjax.engines.pde.leverage import fit_factor
from elvjax.engines.pde.mesh import space_grid, time_grid
from elvjax.engines.pde.observation import GridObservation
from elvjax.engines.pde.plane import AdiOperator
from elvjax.engines.pde.schemes import GridAxis, TransitionRates
from elvjax.engines.rules import StateLayout
from elvjax.localvol.stochastic import StochasticLocalVol
from elvjax.localvol.table import LocalVol
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Payoff

_CELLS = 112
_FACTOR_CELLS = 12
_FREE_STEPS = 12
_STEPS_PER_DATE = 2
# An expiry of today is solved at this one, and the result left unused.
_SOONEST = 1e-10
_ROUNDING = 1e-12


def solve(
    local_vol: LocalVol,
    payoff: Payoff,
    stochastic_vol: StochasticLocalVol | None = None,
    resolution: float = 1.0,
    refinement: int = 1,
) -> Float[Array, ""]:
    """Return a payoff's present value by finite differences on the local vol `local_vol`.

    A coarse and a fine grid are combined by Richardson extrapolation, fine + (fine - coarse) / 3.
    `stochastic_vol` adds an axis for a variance factor. `resolution` scales the number of nodes and
    of steps. So does `refinement`, but not along the factor's axis.
    """
    coarse, fine = roll_back(local_vol, payoff, stochastic_vol, resolution, refinement)
    values = _apply_today(local_vol, payoff, fine + (fine - coarse) / 3)
    # Values are in cash of the current time, and on a curve with a payment lag that is paid later.
    return local_vol.discount(0.0) * (StateLayout.of(payoff).start(payoff) @ values)


def roll_back(
    local_vol: LocalVol,
    payoff: Payoff,
    stochastic_vol: StochasticLocalVol | None = None,
    resolution: float = 1.0,
    refinement: int = 1,
) -> Float[Array, "2 layer"]:
    """Solve the pricing equation from the expiry back to today, on a coarse and a fine grid.

    Returns the value at today's spot of each of the payoff's states: row 0 from the coarse grid and
    row 1 from the fine. Any payment or exercise today is not yet included.
    """
    layout, barrier = StateLayout.of(payoff), _boundary(payoff)
    grids = _make_grids(
        local_vol, payoff, barrier, stochastic_vol is not None, resolution * refinement
    )

    def run(prepare: Callable, operator_of: Callable, inputs: Any, rows: tuple[int, ...]) -> Array:
        # Repeating a step costs less than storing its parts, both to run and to compile.
        @jax.checkpoint  # pyright: ignore
        def back(values: Array, inputs: tuple[TimeSteps, Any]) -> tuple[Array, Array]:
            step, ingredient = inputs
            date = GridObservation(step.dates, step.levels)
            values = _before_date(payoff, date, jnp.asarray(step.final), values)
            operator, beyond = operator_of(step, ingredient), grids.beyond[step.grids]
            if step.drops is not None and (barrier is not None or _is_american(payoff)):
                axis = grids.axis.grid(step.grids)
                drop = functools.partial(_before_drop, payoff, barrier, beyond, axis, step.drops)
                values = jax.lax.cond(step.drops.is_due, drop, lambda values: values, values)
            values = _step_back(layout, barrier, beyond, operator, values, step.discounts)
            return values, values[..., grids.spots[step.grids]]

        def run_back(values: Array, steps: TimeSteps, inputs: Any) -> tuple[Array, Array]:
            return jax.lax.scan(back, values, (steps, prepare(steps, inputs)), reverse=True)

        zeros = jnp.zeros((layout.size, *rows, grids.beyond.shape[1]))
        at_spot = grids.scan(run_back, zeros, inputs, reverse=True)
        return at_spot[np.flatnonzero(grids.schedule.start == 0)]

    def rates(steps: TimeSteps, _: None) -> TransitionRates:
        variances = steps.variances * steps.lengths[:, None]
        return TransitionRates.of(grids.axis.grid(steps.grids), variances, steps.drifts)

    if stochastic_vol is None:
        return run(rates, lambda _, rates: rates, None, ())

    factor = fit_factor(stochastic_vol, grids, max(round(resolution * _FACTOR_CELLS), 6))
    plane = functools.partial(AdiOperator.of, stochastic_vol, factor.axis, grids.axis)
    values = run(lambda _, means: means, plane, factor.means, factor.axis.points.shape[1:])
    return values[np.arange(2), :, factor.starts]


def _boundary(payoff: Payoff) -> BarrierMonitor | None:
    """Return the payoff's barrier, or None if it has none or watches it only on set dates.

    A barrier that is returned becomes a boundary condition of the grid.
    """
    return payoff.barrier if payoff.barrier is not None and payoff.barrier.watched is None else None


def _make_grids(
    local_vol: LocalVol,
    payoff: Payoff,
    barrier: BarrierMonitor | None,
    needs_density: bool,
    resolution: float,
) -> NestedGrids:
    """Return a payoff's coarse and fine grids, with the PDE's coefficients on each step.

    `barrier` is its continuously watched barrier, if any. The grids stop at one that knocks out
    every state, unless `needs_density`: stochastic vol is fitted to the density of all paths.
    `resolution` scales the number of nodes and of steps.
    """
    dates = jnp.where(payoff.years > 0, jnp.asarray(payoff.dates), _SOONEST)
    ended = [name for name, target in barrier.moves if target is None] if barrier else []
    ends_at_barrier = len(ended) == len(payoff.start()) and not needs_density
    cells = _cells(len(dates), resolution)
    space = space_grid(local_vol, dates[-1], cells, 2, barrier, ends_at_barrier)
    free, per_date = (math.ceil(resolution * count) for count in (_FREE_STEPS, _STEPS_PER_DATE))
    # Exercise at each step errs by the step, so then steps shrink as the square of the cells.
    free, split = (3 * free, 4) if _is_american(payoff) else (free, 2)
    times = time_grid(local_vol, dates, free, per_date, split)
    return nested_grids(local_vol, space, times, ((2, split), (1, 1)))


def grid_size(payoff: Payoff, resolution: float) -> int:
    """Return about how many values the fine grid works out: its nodes, steps and states."""
    dates = np.size(payoff.dates)
    steps = 2 * math.ceil(resolution * (_FREE_STEPS + _STEPS_PER_DATE * dates))
    return 2 * _cells(dates, resolution) * steps * StateLayout.of(payoff).size


def _cells(dates: int, resolution: float) -> int:
    """Return the coarse grid's cells. Close dates leave features as narrow as one's move."""
    return max(round(resolution * _CELLS * max(1.0, math.sqrt(dates / 64))), 8)


def _is_american(payoff: Payoff) -> bool:
    """Return whether the holder or the issuer may exercise at any time."""
    return payoff.right is not None and payoff.right.allowed is None


def _before_date(
    payoff: Payoff, date: GridObservation, is_expiry: Bool[Array, ""], values: Array
) -> Array:
    """Return the grid's values just before one time, from `values` just after it.

    On a payoff date this applies any exercise, the date's payments and any barrier check. If
    `is_expiry`, the final payment replaces `values`. At other times `date.index` is -1, and only
    American exercise applies.
    """
    layout, right = StateLayout.of(payoff), payoff.right

    exercise = functools.partial(_exercised, payoff, date)

    def on_date(values: Array) -> Array:
        if right is not None and right.allowed is not None:
            values = jnp.where(date.pick(right.allowed) > 0, exercise(values), values)
        values = jnp.where(is_expiry, rules.payments(layout, payoff.at_expiry, date), values)
        return rules.values_before(
            layout, functools.partial(rules.apply_date, payoff, date, date), values
        )

    is_date = jnp.greater_equal(date.index, 0)
    values = jax.lax.cond(is_date, _at_each_variance(on_date), lambda values: values, values)
    if not _is_american(payoff):
        return values
    # At expiry the product's own payoff stands: rounding its kink twice would bias it.
    return jnp.where(is_expiry, values, _at_each_variance(exercise)(values))


def _exercised(payoff: Payoff, date: GridObservation, values: Array) -> Array:
    """Return the grid's values after the choice to exercise.

    A holder takes the greater of `values` and the exercise payment, and an issuer the lesser. The
    kink is rounded over two cells on each side.
    """
    sign = 1.0 if payoff.right and payoff.right.by_holder else -1.0
    gain = sign * (rules.payments(StateLayout.of(payoff), payoff.on_exercise, date) - values)
    # Where the gain is only rounding error, as deep in an American put with no interest, a kink
    # as narrow as that would give gamma a curvature made of noise.
    noise = _ROUNDING * jnp.abs(jax.lax.stop_gradient(values))
    return values + sign * date.ramp(gain, noise)


def _at_each_variance(rule: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return a version of `rule` that also accepts values with a variance axis.

    `rule` maps (layer, node) arrays. On (layer, variance, node) it is run at each variance.
    """
    return lambda values: rule(values) if values.ndim == 2 else jax.vmap(rule, 1, 1)(values)


def _before_drop(
    payoff: Payoff,
    barrier: BarrierMonitor | None,
    beyond: Bool[Array, " node"],
    axis: GridAxis,
    drop: DividendDrop,
    values: Array,
) -> Array:
    """Return the grid's values just before a cash dividend, from `values` just after it.

    A drop onto the nodes marked `beyond` counts as a touch of `barrier`. An American right may be
    exercised just ahead of the drop.
    """
    if barrier is not None:
        moved, targets = StateLayout.of(payoff).moves(barrier)
        touched = values.at[moved].set(_on_touch(barrier, targets, values, 1.0))
        values = drop.before(axis, jnp.where(beyond, touched, values))
    if not _is_american(payoff):
        return values
    date = GridObservation(-1, drop.cum_levels)
    return _at_each_variance(functools.partial(_exercised, payoff, date))(values)


def _step_back(
    layout: StateLayout,
    barrier: BarrierMonitor | None,
    beyond: Bool[Array, " node"],
    operator: TransitionRates | AdiOperator,
    values: Array,
    discount: Float[Array, ""],
) -> Array:
    """Return `values` one time step earlier, diffused by `operator` and times `discount`.

    With a `barrier`, the states that a touch moves have a Dirichlet condition on the nodes marked
    `beyond`: the rebate, plus the value of any state that they move to.
    """
    later = discount * values
    if barrier is None:
        return operator.step_back(later)
    moved, targets = layout.moves(barrier)
    free = np.setdiff1d(np.arange(layout.size), moved)
    earlier = later.at[free].set(operator.step_back(later[free])) if len(free) else later
    at_end, at_start = (
        _on_touch(barrier, targets, *time) for time in ((later, discount), (earlier, 1.0))
    )
    gains = jnp.where(beyond, at_start - at_end, 0.0)
    held = operator.held(beyond).step_back(jnp.where(beyond, at_end, _rows(later, moved)), gains)
    return earlier.at[moved].set(held) if len(free) else _rows(held, np.argsort(moved))


def _on_touch(barrier: BarrierMonitor, targets: np.ndarray, values: Array, discount: Any) -> Array:
    """Return the value on touching the barrier, with a row for each entry of `targets`.

    A target is the row of `values` that a state moves to, or -1 for a knock-out, which is worth 0.
    Any rebate is added, times `discount`.
    """
    kept = [values[row] if row >= 0 else jnp.zeros_like(values[0]) for row in targets.tolist()]
    return jnp.stack(kept) + discount * (0.0 if barrier.rebate is None else barrier.rebate)


def _rows(values: Array, rows: np.ndarray) -> Array:
    """Return `values[rows]`, built from slices because they compile faster than a gather."""
    return jnp.stack([values[row] for row in rows.tolist()])


def _apply_today(local_vol: LocalVol, payoff: Payoff, later: Float[Array, " layer"]) -> Array:
    """Return each payoff state's value today, from its value `later` just after today.

    This applies, at the spot, a payoff date that is today, immediate exercise, and a continuous
    barrier that the spot has already reached.
    """
    dates, barrier = jnp.asarray(payoff.dates), _boundary(payoff)
    date = GridObservation(jnp.where(dates[0] <= 0, 0, -1), local_vol.spot[None])
    values = _before_date(payoff, date, dates[-1] <= 0, later[:, None])[:, 0]
    if barrier is None:
        return values
    moved, targets = StateLayout.of(payoff).moves(barrier)
    touched = values.at[moved].set(_on_touch(barrier, targets, values, 1.0))
    return jnp.where(barrier.is_touched(local_vol.spot), touched, values)
