"""Early exercise and issuer calls by least-squares Monte Carlo.

Going back from the expiry over a set of training paths, the gain from exercising on each date, over
what holding on went on to pay, is regressed on a few features of the path at that date. The right
is used where the fitted gain favours its owner. Other paths then price the contract under that
policy, which cannot see their future. So, sampling error aside, the right is valued a little low,
and never high.

Source: Longstaff and Schwartz (2001), Valuing American Options by Simulation:
A Simple Least-Squares Approach. They regress the value of holding on, where we regress the gain
over it. The features and the basis are ours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.engines.joint.paths import JointPaths
from elvjax.engines.paths.controls import Hedge
from elvjax.engines.paths.runner import Decision, Weights, hedged, run_backward
from elvjax.numerics.kinks import ramp, step
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff

# The regression is piecewise linear in the level, with knots at these deviations from its mean.
_KNOTS = np.array([-2.0, -1.4, -0.9, -0.45, 0.0, 0.45, 0.9, 1.4, 2.0])
# Features are flattened beyond about this many deviations, so that polynomials stay tame.
_REACH = 4.0
_RIDGE = 1e-9


class PathsAtDates(SamplePaths):
    """Training paths for an exercise policy, kept only for today and the payoff's dates.

    `survivals` are the probabilities of touching no barrier since the date before, if one is
    watched between dates. `features` are the inputs of the regression.
    """

    survivals: Float[Array, "date path"] | None
    features: Float[Array, "date feature path"]

    @staticmethod
    def of(paths: JointPaths, payoff: Payoff) -> "PathsAtDates":
        """Return `paths` cut down to today and the payoff's dates, with their features."""
        kept, survivals, members = jnp.append(0, paths.date_steps), None, None
        if payoff.barrier is not None and payoff.barrier.underlying is not None:
            members = jnp.asarray(paths.members)[kept]
        if payoff.barrier is not None and payoff.barrier.watched is None:
            logs = jnp.cumsum(jnp.log(paths.no_touch(payoff.barrier) + 1e-300), axis=0)
            survivals = jnp.exp(jnp.diff(jnp.pad(logs, ((1, 0), (0, 0)))[kept], axis=0))
        return PathsAtDates(
            paths.times[kept], jnp.arange(1, len(kept)), paths.discounts[kept], paths.levels[kept],
            survivals, _features(paths), members=members,
        )  # fmt: skip

    @staticmethod
    def joined(blocks: "PathsAtDates") -> "PathsAtDates":
        """Return one set of all the paths in `blocks`, which are stacked along a first axis."""

        def join(leaf: Array) -> Array:
            shared = leaf.ndim == 2
            return leaf[0] if shared else jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        return jax.tree.map(join, blocks)

    def no_touch(self, barrier: BarrierMonitor) -> Float[Array, "step path"]:
        assert self.survivals is not None
        return self.survivals

    def extreme(self, up: Float[ArrayLike, ""]) -> Float[Array, " path"]:
        raise TypeError("A contract that can be ended early states its rules by date.")

    def log_variances(self) -> Float[Array, "step path"]:
        raise TypeError("A contract that can be ended early states its rules by date.")


class ExercisePolicy(NamedTuple):
    """A rule for using a right: exercise where the regression predicts a gain for its owner.

    On each date the features are standardised by `centres` and `scales`, and expanded by `_basis`.
    `coefficients` then give the predicted gain, in each of the payoff's states.
    """

    centres: Float[Array, "*date feature 1"]
    scales: Float[Array, "*date feature 1"]
    coefficients: Float[Array, "*date layer basis"]

    @staticmethod
    def fit(payoff: Payoff, training: PathsAtDates) -> "ExercisePolicy":
        """Return the policy fitted by least squares on the `training` paths, from expiry back.

        It carries no derivatives. At the best policy a small change in it does not change the
        value, so the Greeks can hold it fixed.
        """
        payoff, training = jax.lax.stop_gradient((payoff, training))

        def decide(index: Array, held: Array, exercised: Array) -> tuple[Array, ExercisePolicy]:
            features, counted = training.features[index], _candidates(payoff, exercised)
            weights = counted.max(axis=0, keepdims=True) + 1e-12
            centres = jnp.sum(features * weights, axis=1, keepdims=True) / weights.sum()
            squares = jnp.sum((features - centres) ** 2 * weights, axis=1, keepdims=True)
            scales = jnp.sqrt(squares / weights.sum()) + 1e-6 * jnp.abs(centres) + 1e-100
            basis = _basis((features - centres) / scales)
            weighted = basis * weights
            gram = weighted @ basis.T + _RIDGE * len(basis.T) * jnp.eye(len(basis))
            gains = _owner(payoff) * (exercised - held)
            coefficients = jnp.linalg.solve(gram, weighted @ gains.T).T
            return counted * (coefficients @ basis > 0), ExercisePolicy(
                centres, scales, coefficients
            )

        return run_backward(payoff, training, decide)[1]

    def apply(
        self, payoff: Payoff, paths: JointPaths, hedge: Hedge | None = None, weights: Weights = 1.0
    ) -> tuple[Float[Array, " path"], Float[Array, "date layer path"]]:
        """Return each path's present value under the policy, and the exercise choices.

        A choice is 1 for each date, payoff state and path on which the policy favours exercise. It
        is recorded on every date, but acted on only where exercise is allowed.
        """
        decide = self.decision(payoff, paths)
        values, choices = run_backward(payoff, paths, decide)
        return hedged(values, payoff, paths, hedge, weights, decide), choices

    def decision(self, payoff: Payoff, paths: JointPaths) -> Decision:
        """Return the policy on these paths, as `run_backward` takes it.

        Exercise gains the predicted amount and a residual. In the derivatives the first is a kink.
        The second jumps, but its mean is nearly 0, so the wider kernel smooths it with little bias.
        """
        features = _features(paths)

        def decide(index: Array, _: Array, exercised: Array) -> tuple[Array, Array, Array]:
            basis = _basis((features[index] - self.centres[index]) / self.scales[index])
            gain, counted = self.coefficients[index] @ basis, _candidates(payoff, exercised)
            choice = step(gain, tie=0.0, is_isolated=True)
            control = _owner(payoff) * (ramp(gain, tie=0.0) - choice * gain)
            return counted * choice, counted * choice, counted * control

        return decide


def _owner(payoff: Payoff) -> float:
    """Return 1 if the holder has the right to exercise, and otherwise -1, as for an issuer."""
    return 1.0 if payoff.right and payoff.right.by_holder else -1.0


def _candidates(payoff: Payoff, exercised: Float[Array, "layer path"]) -> Array:
    """Return 1 where exercise is worth considering and 0 elsewhere, by payoff state and path.

    For a holder that is where the exercise payment `exercised` is positive. For an issuer it is
    everywhere.
    """
    return 1.0 * (exercised > 0) if _owner(payoff) > 0 else jnp.ones_like(exercised)


def _features(paths: JointPaths) -> Float[Array, "date feature path"]:
    """Return the inputs of the exercise regression, by date and path.

    They are the underlying's level, and the logarithm of its variance over the next step (at
    expiry, the last). A worst-of adds the second and third worst performances, as far as it has
    them, and a best-of minus the second and third best. With over three members, both add the mean
    one.
    """
    following = jnp.minimum(paths.date_steps, len(paths.times) - 2)
    features = [paths.observed, jnp.log(paths.log_variances()[following])]
    if paths.underlying.is_extreme:
        sign = 1.0 if paths.underlying.kind == "worst-of" else -1.0
        terms = paths.terms()[paths.date_steps]
        features += _runners_up(sign * terms)[: terms.shape[1] - 1]
        features += [terms.mean(axis=1)] if terms.shape[1] > 3 else []
    return jnp.stack(features, axis=1)


def _runners_up(values: Float[Array, "date name path"]) -> list[Array]:
    """Return the second and the third least of `values` over the names, by date and path.

    Where there are too few names, the result is infinite.
    """

    def insert(least: list[Array], value: Array) -> tuple[list[Array], None]:
        ranked = []
        for kept in least:
            ranked.append(jnp.minimum(kept, value))
            value = jnp.maximum(kept, value)
        return ranked, None

    none = [jnp.full(values[:, 0].shape, jnp.inf)] * 3
    return jax.lax.scan(insert, none, jnp.moveaxis(values, 1, 0))[0][1:]


def _basis(features: Float[Array, "feature path"]) -> Float[Array, "basis path"]:
    """Return the regression's basis functions on each path, from standardised `features`.

    The first feature is the level. The basis is a constant, a linear spline in the level, the other
    features, and some products of second and third degree, of features softly capped at 4.
    """
    level, others = features[:1], features[1:]
    tame = features * jax.lax.rsqrt(1 + (features / _REACH) ** 2)
    first, rest = tame[:1], tame[1:]
    rows, columns = np.triu_indices(len(rest))
    return jnp.concatenate(
        [
            jnp.ones_like(level), level, jnp.maximum(level - _KNOTS[:, None], 0.0), others,
            first * rest, rest[rows] * rest[columns], first**2 * rest, first * rest**2, rest**3,
        ]
    )  # fmt: skip
