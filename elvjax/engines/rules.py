"""A payoff's rules for one date, run forward on the weights of states or backward on their values.

The rules are linear: on a date, weights w pay c.w and become T w. So the values v that the states
have after the date are worth c + T' v before it. Applying the rules to each state alone gives c
and T, which is how one statement of a product serves both the paths and the grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.numerics import kinks
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Cash, Observation, Payoff, State

Layers = Float[Array, "layer point"]

_FEW_LAYERS = 4


class SampledObservation(Observation):
    """One of a payoff's dates on Monte Carlo paths, with the underlying's level on each path.

    `step` and `ramp` give exact values, and derivatives that are smoothed by a kernel. `scale` sets
    the width of a step's kernel: it is the level's typical move between this date and the next.
    Before the expiry a jump `is_isolated`, since what is paid later has no kink in today's level.
    """

    scale: Float[Array, " 1"]
    is_isolated: Bool[ArrayLike, ""] = False

    def step(self, gap: Float[Array, " point"], tie: float = 1.0) -> Float[Array, " point"]:
        spread = kinks.robust_deviation(self.level)
        per_level = kinks.robust_deviation(gap) / jnp.where(spread > 0, spread, 1.0)
        return kinks.step(self.tied(gap), self.scale * per_level, tie, self.is_isolated)

    def ramp(self, gap: Float[Array, "*state point"]) -> Float[Array, "*state point"]:
        return kinks.ramp(gap)


class StateLayout(NamedTuple):
    """The map between a payoff's named states and the rows, called layers, of one array.

    `rows` holds each state's row numbers. A state that is a vector has several.
    """

    rows: dict[str, np.ndarray]

    @staticmethod
    def of(payoff: Payoff) -> "StateLayout":
        rows, count = {}, 0
        for name, weight in payoff.start().items():
            rows[name] = count + np.arange(np.size(weight)).reshape(np.shape(weight))
            count += np.size(weight)
        return StateLayout(rows)

    @property
    def size(self) -> int:
        return sum(rows.size for rows in self.rows.values())

    def stack(self, state: State, points: int) -> Layers:
        """Return the named states' weights as one array, with a row for each layer.

        Each weight is broadcast to `points` columns, one for each path or grid node.
        """
        parts = (jnp.broadcast_to(state[n], (*rows.shape, points)) for n, rows in self.rows.items())
        return jnp.concatenate([part.reshape(-1, points) for part in parts]).astype(float)

    def split(self, layers: Layers) -> State:
        """Return the rows of `layers` as a dict of weights by state name, undoing `stack`."""
        return {
            name: layers[rows.min() : rows.max() + 1].reshape(*rows.shape, -1)
            for name, rows in self.rows.items()
        }

    def start(self, payoff: Payoff) -> Float[Array, " layer"]:
        """Return the payoff's starting weights as a vector, with an entry for each layer."""
        return jnp.concatenate([jnp.ravel(w).astype(float) for w in payoff.state_today().values()])

    def each(self, rule: Callable[[State], Any]) -> Any:
        """Return the results of `rule` for each layer alone, stacked along a new first axis.

        Each call gets a state with a weight of 1 in that layer and 0 in the others. For a linear
        rule, the results are its matrix.
        """
        return jax.vmap(lambda unit: rule(self.split(unit[:, None])))(jnp.eye(self.size))

    def moves(self, barrier: BarrierMonitor) -> tuple[Int[np.ndarray, " moved"], np.ndarray]:
        """Return the rows of the states that a barrier touch moves, and the row each goes to.

        The second array holds -1 where the touch ends the contract.
        """
        pairs = [
            (self.rows[name], -1 + 0 * self.rows[name] if target is None else self.rows[target])
            for name, target in barrier.moves
        ]
        moved, targets = zip(*pairs, strict=True)
        return np.concatenate(moved, axis=None), np.concatenate(targets, axis=None)


def apply_touch(
    barrier: BarrierMonitor, state: State, chance: Any, per_rebate: Any
) -> tuple[Cash, State]:
    """Apply a barrier touch of probability `chance`, and return the rebate and new state.

    That share of each state in `barrier.moves` goes to its target state, or is knocked out.
    `per_rebate` is the expected value of a rebate of 1: `chance`, with any interest since the
    touch.
    """
    later, exposed = dict(state), 0.0
    for name, target in barrier.moves:
        hit = state[name] * chance.reshape((1,) * (state[name].ndim - 1) + (-1,))
        later[name] = later[name] - hit
        if target is not None:
            later[target] = later[target] + hit
        exposed += state[name].reshape(-1, state[name].shape[-1]).sum(axis=0)
    return 0.0 if barrier.rebate is None else barrier.rebate * per_rebate * exposed, later


def apply_date(
    payoff: Payoff, date: Observation, watched: Observation, state: State
) -> tuple[Cash, State]:
    """Run a payoff's rules for one date, and return the cash paid and the state after it.

    A barrier that is watched on this date is checked first, and then `on_date` runs. `watched` is
    the same date with the level that the barrier looks at, which can be another stock's.
    """
    barrier, rebate = payoff.barrier, 0.0
    if barrier is not None and barrier.watched is not None:
        beyond = sum(watched.step(sign * (watched.level - at)) for at, sign in barrier.sides())
        chance = date.pick(barrier.watched) * beyond
        rebate, state = apply_touch(barrier, state, chance, chance)
    cash, state = payoff.on_date(date, state)
    return rebate + cash, state


def values_before(
    layout: StateLayout, rule: Callable[[State], tuple[Cash, State]], later: Layers
) -> Layers:
    """Return each state's value just before a date, from its values `later` just after it.

    `rule` maps the states' weights to the date's cash and new weights, and must be linear. A state
    is worth the cash paid to it plus the later value of the states to which it moves.
    """
    points = later.shape[1]

    def value(state: State) -> Array:
        cash, state = rule(state)
        terms = layout.stack(state, points) * later
        # XLA fuses a few additions, but not a reduction.
        return cash + (sum(terms) if len(terms) <= _FEW_LAYERS else terms.sum(axis=0))

    return layout.each(value)


def payments(
    layout: StateLayout, rule: Callable[[Observation, State], Cash], date: Observation
) -> Layers:
    """Return the cash that `rule` pays on `date` in each payoff state, by path or grid node.

    `rule` is a method such as `Payoff.at_expiry`. Row i is its payment to a weight of 1 in layer i.
    """
    return layout.each(lambda state: rule(date, state) + jnp.zeros_like(date.level))
