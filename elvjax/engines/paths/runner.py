"""Runs a payoff's rules along a block of paths, from whichever simulator."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from elvjax.engines import rules
from elvjax.engines.paths import controls
from elvjax.engines.paths.controls import Hedge
from elvjax.engines.rules import SampledObservation, StateLayout
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Cash, Payoff, State
from elvjax.programs.tracing import derivatives_of

Layers = Float[Array, "layer path"]
Choices = Float[Array, "date layer path"]
Weights = Float[Array, " #path"] | float
Decision = Callable[[Int[Array, ""], Layers, Layers], tuple[Any, ...]]

# A barrier's jump is smoothed on the scale of its own looks, up to so many of the payoff's moves.
_FURTHEST_BACK = 3.0
# An isolated jump takes this share of its scale on a first date, whose density is least smooth.
_NARROWER = 0.7

# Without it, reverse mode through a scan forgets the smoothed second derivatives of kinks.
_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


class CashFlows(NamedTuple):
    """Records each path's present `value`, and its discounted `cash` on each date.

    `states` holds the probability of each payoff state after each date, and `exercised` that of
    early exercise on it. The last date's `cash` includes the payment at expiry, and its `states`
    are those on which that was paid.
    """

    value: Float[Array, " path"]
    cash: Float[Array, "date path"]
    states: State
    exercised: Float[Array, "date path"]


class _DateInputs(NamedTuple):
    """What the rules need to know of one date on a block of paths, or of all dates stacked.

    `own` and `watched` are the fields of a `SampledObservation` of the underlying, and of the level
    that the barrier watches. `is_new` is false on a date that only repeats the one before as
    padding. `touches` is the result of `_touch_probabilities`.
    """

    own: Any
    watched: Any
    discount: Float[Array, "*date"]
    is_new: Bool[Array, "*date"]
    may_exercise: Float[Array, "*date"]
    touches: Any


def path_values(
    payoff: Payoff, paths: SamplePaths, hedge: Hedge | None = None, weights: Weights = 1.0
) -> Float[Array, " path"]:
    """Return the discounted sum of a payoff's payments on each path. It cannot exercise early.

    A `hedge` from `fitted_hedge` leaves the values alone, and quiets their derivatives. So do
    Girsanov's `weights`, which are 1.
    """
    if payoff.right is not None:
        raise NotImplementedError(
            "`path_values` would ignore this payoff's right to exercise. Refuse such a payoff in "
            "the engine's `refusal`, or decide on exercise with `run_backward`."
        )
    if payoff.defines("on_paths"):
        return weights * payoff.on_paths(paths)
    return hedged(_scan_forward(payoff, paths, None, keep=False)[0], payoff, paths, hedge, weights)


def can_hedge(payoff: Payoff) -> bool:
    """Return whether the payoff has rules by date, and later payments for its jumps to scale."""
    return not payoff.defines("on_paths") and jnp.size(payoff.dates) > 1


def fitted_hedge(payoff: Payoff, paths: SamplePaths, decide: Decision | None = None) -> Hedge:
    """Return the hedge of the payoff's later payments, fitted on `paths` that do not price it.

    `decide` is that of `run_backward`, for a payoff with a right to exercise.
    """
    return jax.lax.stop_gradient(_scan_backward(payoff, paths, decide, "fit")[2])


def hedged(
    values: Float[Array, " path"],
    payoff: Payoff,
    paths: SamplePaths,
    hedge: Hedge | None,
    weights: Weights,
    decide: Decision | None = None,
) -> Float[Array, " path"]:
    """Return the paths' `values`, with the derivatives of a backward run under any `hedge`.

    On drifted paths the hedge's gain has a mean of 0 only under their `weights`, so those apply
    to the hedged values.
    """
    if hedge is None:
        return weights * values
    quiet = _scan_backward(payoff, paths, decide, hedge)[0]
    return jax.lax.stop_gradient(values) + derivatives_of(weights * quiet)


def run_forward(payoff: Payoff, paths: SamplePaths, choices: Choices | None = None) -> CashFlows:
    """Run a payoff from today to its expiry, and return each path's value and cash by date.

    `choices` is 1 for the dates, payoff states and paths on which to exercise early, where that is
    allowed. If it is None, nothing is exercised.
    """
    value, last, (cash, states, exercised) = _scan_forward(payoff, paths, choices, keep=True)
    return CashFlows(value, cash.at[-1].add(last), states, exercised)


def run_backward(
    payoff: Payoff, paths: SamplePaths, decide: Decision
) -> tuple[Float[Array, " path"], Any]:
    """Return each path's present value by backward induction, and the records of `decide`.

    On each date `decide(index, held, exercised)` gets the value of holding on and the exercise
    payment, by payoff state and path, in cash of that date. It returns a pair: 1 where to exercise,
    which counts only on dates that allow it, and any record. The records are stacked by date. A
    third result is added to the gain from exercise, as a control variate for its derivatives.
    """
    return _scan_backward(payoff, paths, decide, None)[:2]


def _scan_backward(
    payoff: Payoff,
    paths: SamplePaths,
    decide: Decision | None,
    hedge: Hedge | Literal["fit"] | None,
) -> tuple[Float[Array, " path"], Any, Any]:
    """Do `run_backward`, less the gains of a `hedge`. If that is to be fitted, return it too."""
    layout, dates, barrier = StateLayout.of(payoff), _date_inputs(payoff, paths), payoff.barrier
    expiry, at_expiry = _expiry(dates.own, dates.is_new), 0.0
    given = hedge if isinstance(hedge, Hedge) else None
    if given and barrier and barrier.watched is not None and not barrier.underlying:
        look = _expiry(dates.watched, dates.is_new)
        at_expiry = controls.last_look(payoff, look, _NARROWER * paths.smoothness * look.scale)

    def on_date(values: Array, date: _DateInputs, moves: Any, own_hedge: Any) -> tuple[Array, Any]:
        held, own, kept = values / date.discount, SampledObservation(*date.own), None
        if decide is not None:
            exercised = rules.payments(layout, payoff.on_exercise, own)
            choice, kept, *control = decide(date.own[0], held, exercised)
            held += date.may_exercise * (choice * (exercised - held) + sum(control))
        earlier = rules.values_before(
            layout, lambda state: _advance_state(payoff, date, state), held
        )
        earlier = date.discount * (earlier + (own.index == expiry.index) * at_expiry)
        if hedge is not None:
            own_hedge = own_hedge or Hedge.fit(earlier, *moves)
            earlier -= own_hedge.gains(*moves)
        return jnp.where(date.is_new, earlier, values), (kept, None if given else own_hedge)

    @_checkpoint
    def back(values: Array, inputs: tuple[_DateInputs, Any, Any]) -> tuple[Array, Any]:
        if given is None:
            return on_date(values, *inputs)
        # Padding is skipped where no record of it is wanted.
        step = jax.lax.cond(inputs[0].is_new, lambda: on_date(values, *inputs)[0], lambda: values)
        return step, (None, None)

    moves = hedge and (paths.levels[jnp.append(0, paths.date_steps[:-1])], paths.hedge_moves())
    last = paths.discounts[-1] * rules.payments(layout, payoff.at_expiry, expiry)
    values, (kept, fitted) = jax.lax.scan(back, last, (dates, moves, given), reverse=True)
    return layout.start(payoff) @ values, kept, fitted


def _scan_forward(payoff: Payoff, paths: SamplePaths, choices: Choices | None, keep: bool) -> Any:
    """Run a payoff through its dates in order, exercising early where `choices` is 1.

    Returns each path's present value, its discounted payment at expiry, and a record. With `keep`
    the record is each date's discounted cash, state and weight exercised. Otherwise it is None.
    """
    layout, dates, count = (
        StateLayout.of(payoff),
        _date_inputs(payoff, paths),
        paths.levels.shape[1],
    )

    @_checkpoint
    def advance(before: tuple[Array, State], date: _DateInputs) -> tuple[tuple[Array, State], Any]:
        cash, state = _advance_state(payoff, date, before[1])
        used = jnp.zeros((1, count))
        if choices is not None:
            layers = layout.stack(state, count)
            used = date.may_exercise * choices[date.own[0]] * layers
            cash += payoff.on_exercise(SampledObservation(*date.own), layout.split(used))
            state = layout.split(layers - used)
        cash = jnp.where(date.is_new, date.discount * cash, jnp.zeros(count))
        state = {name: jnp.where(date.is_new, state[name], old) for name, old in before[1].items()}
        return (before[0] + cash, state), (cash, state, used.sum(axis=0)) if keep else None

    start = layout.split(jnp.tile(layout.start(payoff)[:, None], count))
    (paid, state), record = jax.lax.scan(advance, (jnp.zeros(count), start), dates)
    last = paths.discounts[-1] * payoff.at_expiry(_expiry(dates.own, dates.is_new), state)
    return paid + last, last, record


def _advance_state(payoff: Payoff, date: _DateInputs, state: State) -> tuple[Cash, State]:
    """Return the cash paid from just after the previous date through this one, and the new state.

    `state` holds the weight of each payoff state. Barrier touches between the two dates come first,
    then this date's rules, without early exercise. The cash is valued on this date.
    """
    rebate = 0.0
    if payoff.barrier is not None and date.touches is not None:
        rebate, state = rules.apply_touch(payoff.barrier, state, *date.touches)
    own, watched = SampledObservation(*date.own), SampledObservation(*date.watched)
    cash, state = rules.apply_date(payoff, own, watched, state)
    return rebate + cash, state


def _expiry(by_date: Any, is_new: Bool[Array, " date"]) -> SampledObservation:
    """Return the observation on the expiry date, from the fields of those `by_date`.

    If padding repeats the expiry, the observation has the index of its first occurrence.
    """
    index = jnp.max(by_date[0] * is_new)
    return SampledObservation(index, by_date[1][-1], by_date[2][index])


def _date_inputs(payoff: Payoff, paths: SamplePaths) -> _DateInputs:
    """Return the levels, discounts, exercise flags and touch probabilities by payoff date."""
    times, barrier, right = jnp.asarray(payoff.dates), payoff.barrier, payoff.right
    indices, discounts = jnp.arange(len(times)), paths.discounts[paths.date_steps]
    is_early, counted = times < times[-1], payoff.dates_with_jumps()

    def observation(levels: Array, counted: Any, most: Any = jnp.inf) -> tuple[Array, ...]:
        firsts = jnp.cumsum((times > 0) & (True if counted is None else counted > 0)) <= 1
        scales = jnp.minimum(paths.date_scales(levels, counted), most)
        scales *= jnp.where(is_early, paths.smoothness * jnp.where(firsts, _NARROWER, 1), 1)[
            :, None
        ]
        return indices, levels[paths.date_steps], scales, is_early

    own = watched = observation(paths.levels, counted)
    if barrier is not None and barrier.watched is not None:
        levels = paths.watched_levels(barrier)
        # At the expiry the barrier takes the narrower kernel, and so may look further back.
        most = jnp.where(is_early, 1.0, _FURTHEST_BACK)[:, None] * paths.date_scales(
            levels, counted
        )
        watched = observation(levels, barrier.watched, most)
    is_new = jnp.diff(times, prepend=-1.0) > 0
    allowed = 0.0 if right is None else 1.0 if right.allowed is None else right.allowed
    may_exercise = jnp.where(is_new & is_early, allowed, 0.0)
    return _DateInputs(
        own, watched, discounts, is_new, may_exercise, _touch_probabilities(payoff, paths)
    )


def _touch_probabilities(payoff: Payoff, paths: SamplePaths) -> Any:
    """Return the probability of a barrier touch since the previous date, by date and path.

    It comes paired with the expected value on that date of a rebate of 1, paid in the middle of the
    step of the touch, or with None if there is no rebate. In place of the pair, returns None if the
    payoff has no barrier or watches it only on its dates.
    """
    barrier = payoff.barrier
    if barrier is None or barrier.watched is not None:
        return None
    today = barrier.is_touched(paths.watched_levels(barrier)[0]) & (barrier.interval is None)
    middles = jnp.sqrt(paths.discounts[1:] * paths.discounts[:-1])
    restarts = jnp.zeros(len(paths.times), bool).at[paths.date_steps].set(True)[:-1]
    has_dates = len(paths.date_steps) > 1

    def advance(before: tuple[Array, Any], step: tuple[Array, ...]) -> tuple[tuple, Any]:
        (safe, paid), (no_touch, discount, restart) = before, step
        safe = jnp.where(restart, 1.0, safe)
        if paid is not None:
            paid = jnp.where(restart, 0.0, paid) + safe * (1 - no_touch) * discount
        return (safe * no_touch, paid), (safe * no_touch, paid) if has_dates else None

    paid_today = None if barrier.rebate is None else paths.discounts[0] * today
    start = jnp.where(today, 0.0, 1.0), paid_today
    last, each = jax.lax.scan(advance, start, (paths.no_touch(barrier), middles, restarts))

    def on_dates(first: Array, last: Array, each: Array | None = None) -> Array:
        if each is None:
            return last[None]
        return jnp.where((paths.date_steps == 0)[:, None], first[None], each[paths.date_steps - 1])

    safe, paid = jax.tree.map(on_dates, start, last, *([each] if has_dates else []))
    return 1 - safe, None if paid is None else paid / paths.discounts[paths.date_steps][:, None]
