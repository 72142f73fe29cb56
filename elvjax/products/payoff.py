"""A product's rules, stated once: what it pays on each date, and how its state changes.

Paths run these rules forward in time and the grid runs them backward.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.monitoring import ROUNDING, BarrierMonitor
from elvjax.products.paths import SamplePaths
from elvjax.programs.module import Module

# The weight of each named state, on each path or node.
State = dict[str, Any]
# An amount on each path or node, or one number for all of them.
Cash = Any


class Observation(eqx.Module):
    """One of a payoff's dates: its place in them, and the underlying's level on each path or node.

    A payoff must take its jumps from `step` and its kinks from `ramp`. Each engine smooths them
    in its own way, so that the price has two right derivatives.
    """

    index: Int[ArrayLike, ""]
    level: Float[Array, " point"]

    @abc.abstractmethod
    def step(self, gap: Float[Array, " point"], tie: float = 1.0) -> Float[Array, " point"]:
        """1 where `gap` is above 0, `tie` at 0, and 0 below. `gap` is monotone in the level."""

    @abc.abstractmethod
    def ramp(self, gap: Float[Array, "*state point"]) -> Float[Array, "*state point"]:
        """max(gap, 0)."""

    def tied(self, gap: Float[Array, " point"]) -> Float[Array, " point"]:
        """`gap`, but exactly 0 where it is no more than the level's rounding error."""
        is_tie = jnp.abs(gap) <= ROUNDING * jnp.abs(self.level)
        return gap - jax.lax.stop_gradient(jnp.where(is_tie, gap, 0.0))

    def pick(self, by_date: Shaped[ArrayLike, " date"]) -> Shaped[Array, ""]:
        """This date's entry of an array that has one for each of the payoff's dates."""
        return jnp.asarray(by_date)[self.index]


class ExerciseRight(eqx.Module):
    """The holder's right, or else the issuer's, to end a contract before its expiry.

    It can be used on the payoff's dates where `allowed` is 1, or at any time if that is None.
    """

    by_holder: bool = eqx.field(static=True)
    allowed: Float[ArrayLike, " date"] | None = None


class TerminalLaw(eqx.Module):
    """The distribution of the underlying at a payoff's expiry. Values are not discounted."""

    @abc.abstractmethod
    def forward(self) -> Float[Array, ""]:
        """The mean level."""

    @abc.abstractmethod
    def vanillas(
        self, strikes: Float[ArrayLike, " strike"], call: Bool[ArrayLike, " strike"]
    ) -> Float[Array, " strike"]:
        """The mean payment of a call, or else of a put, at each strike."""

    @abc.abstractmethod
    def digitals(
        self, strikes: Float[ArrayLike, " strike"], call: Bool[ArrayLike, " strike"]
    ) -> Float[Array, " strike"]:
        """The probability of ending above each strike for a call, and below it for a put."""

    @abc.abstractmethod
    def log_contract(self) -> Float[Array, ""]:
        """The mean of -2 ln(level / forward), which is a diffusion's mean total variance."""


class Payoff(Module):
    """One unit of a product as arrays.

    `dates` are rising times in years that end with the expiry, and may repeat it as padding. A
    contract is in one of a few named states, and an engine keeps a weight for each. On each
    distinct date, in this order, the `barrier` is watched, `on_date` runs, and then either
    `at_expiry` pays or the `right` may be used. What these methods return must be linear in the
    weights, which is what lets the grid run them backward.

    A payoff whose state is continuous, such as an average, overrides `on_paths` instead.
    `state` holds the weights of a trade that has been running, in place of those of `start`.
    """

    # Whether payments are shares of the notional, and not amounts of the underlying's size.
    pays_fractions: ClassVar[bool] = False

    dates: Float[ArrayLike, " date"]
    barrier: BarrierMonitor | None = eqx.field(default=None, kw_only=True)
    right: ExerciseRight | None = eqx.field(default=None, kw_only=True)
    state: State | None = eqx.field(default=None, kw_only=True)

    @property
    def years(self) -> Any:
        return self.dates[-1]  # pyright: ignore[reportIndexIssue]

    def start(self) -> State:
        """Every state and its first weight. A vector of weights stands for that many states."""
        return {"alive": 1.0}

    def state_today(self) -> State:
        return self.start() if self.state is None else {n: self.state[n] for n in self.start()}

    def resumed(self, state: State) -> "Payoff":
        """The payoff of the dates to come, in the `state` that the past ones have left."""
        return dataclasses.replace(self, state=state)

    def facts(self) -> dict[str, Any]:
        """Optional: what a reader of its price should know of its state today."""
        return {}

    def on_date(self, date: Observation, state: State) -> tuple[Cash, State]:
        """What is paid on a date, the expiry included, and the state after it."""
        return 0.0, state

    def dates_with_jumps(self) -> Float[ArrayLike, " date"] | None:
        """Optional: 1 on the only dates on which `on_date` uses `step`, which quiets the Greeks."""
        return None

    def at_expiry(self, date: Observation, state: State) -> Cash:
        """The last payment."""
        raise NotImplementedError

    def on_exercise(self, date: Observation, state: State) -> Cash:
        """What is paid if the `right` is used, which ends the contract."""
        raise NotImplementedError

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        """Optional: the mean payment at expiry, where the distribution then is enough to tell."""
        raise NotImplementedError

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        """For a continuous state: the discounted payments along each path."""
        raise NotImplementedError

    @classmethod
    def defines(cls, method: str) -> bool:
        """Whether the payoff's class has its own version of a method."""
        return getattr(cls, method, None) is not getattr(Payoff, method, None)

    def average(self, paths: SamplePaths) -> tuple[Float[Array, " time"], Any] | None:
        """Optional, for an option on an average: each time's weight in it, and the strike.

        `local-vol-mc` then uses a call on that average as its control variate.
        """
        return None

    def is_known(self) -> bool:
        """Whether today's spots already settle what will be paid, however far off the expiry."""
        return False

    def can_be_negative(self) -> Bool[ArrayLike, ""]:
        """Whether the value may be below 0. If not, an engine that says so has failed."""
        return False

    def bounds(self, level: LevelBounds) -> Bounds:
        """Optional: the least and the most that the payoff is worth today, in any model."""
        return -math.inf, math.inf

    def strikes_read(self) -> Float[ArrayLike, " strike"] | None:
        """Optional: the strikes at which `closed_form` reads the law. None is near the money."""
        return None
