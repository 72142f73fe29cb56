"""The five-stock basket whose put best hedges an index put, chosen by gradient descent.

    python -m experiments.hedge_basket [--small] [--dow DIR] [--out FILE.png]

The hedge is held to expiry, and its error is the standard deviation of the two puts' difference
on the members' joint paths. Descent starts from equal weights on all members. A growing penalty on
the weights' entropy, while that is above ln 5, drives the others out, so no subset is ever
enumerated. The market is synthetic, with five sectors, unless DIR holds the paper's Dow quotes.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import elvjax as elv
from paper_repro import read_dow

YEARS, STRIKE, STOCKS, STEPS = 1.0, 0.9, 5, 400


class Hedge(NamedTuple):
    """Puts on a basket that is worth 1 today. Their number follows by regression."""

    log_weights: jax.Array
    strike: jax.Array

    def weights(self) -> jax.Array:
        return jax.nn.softmax(self.log_weights)

    def payoffs(self, returns: jax.Array) -> jax.Array:
        return jnp.maximum(self.strike - returns @ self.weights(), 0.0)


@jax.jit
def regression(hedge: Hedge, returns: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best number of puts, and the share of the target's standard deviation that is left."""
    paid = hedge.payoffs(returns)
    number = jnp.cov(paid, target, bias=True)[0, 1] / paid.var()
    return number, (target - number * paid).std() / target.std()


@jax.jit
def descend(
    hedge: Hedge, penalties: jax.Array, returns: jax.Array, target: jax.Array
) -> tuple[Hedge, jax.Array]:
    """A step of Adam for each penalty, and the weights after every step."""
    adam = optax.adam(0.1)

    def loss(hedge: Hedge, penalty: jax.Array) -> jax.Array:
        weights = hedge.weights()
        excess = jnp.maximum(-weights @ jnp.log(weights + 1e-12) - np.log(STOCKS), 0.0)
        return regression(hedge, returns, target)[1] ** 2 + penalty * excess

    def step(carry: tuple, penalty: jax.Array) -> tuple[tuple, jax.Array]:
        updated: Any = adam.update(jax.grad(loss)(carry[0], penalty), carry[1])
        moves, state = updated
        # The strike is on a finer scale than the logarithms of the weights.
        hedge: Any = optax.apply_updates(carry[0], moves._replace(strike=moves.strike / 50))
        return (hedge, state), hedge.weights()

    (hedge, _), weights = jax.lax.scan(step, (hedge, adam.init(hedge)), penalties)
    return hedge, weights


def largest(hedge: Hedge) -> Hedge:
    """The hedge with nothing but its five largest weights."""
    kept = hedge.log_weights >= jnp.sort(hedge.log_weights)[-STOCKS]
    return hedge._replace(log_weights=jnp.where(kept, hedge.log_weights, -jnp.inf))


def main(small: bool = False, dow: Path | None = None, out: Path | None = None) -> dict[str, float]:
    """Each hedge's error on paths that it was not chosen on, as a share of the unhedged one."""
    if dow:
        model = elv.calibrate(read_dow(dow)).model
    else:
        market = elv.synthetic_market(sectors=STOCKS)
        model = elv.calibrate(market, correlation=market.correlation()).model
    spots, paths = np.asarray(model.spots)[: len(model.members)], 2**13 if small else 2**16
    training, fresh = (
        elv.simulate(model, model.indices[0], [YEARS], paths=paths, seed=seed)[:, 0] / spots[None]
        for seed in (0, 1)
    )
    index = Hedge(jnp.log(model.index_weights[0]), jnp.asarray(STRIKE))
    target, fresh_target = index.payoffs(training), index.payoffs(fresh)

    def tuned(hedge: Hedge) -> Hedge:
        return descend(largest(hedge), jnp.zeros(STEPS), training, target)[0]

    even = index._replace(log_weights=jnp.zeros(len(model.members)))
    sparse, history = descend(even, jnp.geomspace(1e-3, 0.3, STEPS), training, target)
    hedges = {
        "five largest": largest(index),
        "five largest, reweighted": tuned(index),
        "gradient descent": tuned(sparse),
    }
    errors = {}
    print(f"Hedges of a one-year index put struck at {STRIKE:.0%}, per 100 of the index")
    print(f"{'':26}{'error':>7}{'strike':>8}{'premium':>9}  weights")
    for name, hedge in hedges.items():
        number = float(regression(hedge, training, target)[0])
        errors[name] = float(regression(hedge, fresh, fresh_target)[1])
        weights, strike = np.asarray(hedge.weights()), float(hedge.strike)
        rows = np.argsort(-weights)[:STOCKS]
        shares = {model.members[row]: float(weights[row] / spots[row]) for row in rows}
        put = elv.European(basket=shares, type="put", strike=strike, expiry=YEARS, notional=number)
        held = ", ".join(f"{model.members[row]} {weights[row]:.0%}" for row in rows)
        premium = 100 * elv.price(model, put).value
        print(f"{name:26}{errors[name]:7.1%}{strike:8.1%}{premium:9.2f}  {held}")
    if out is not None:
        picture(model.members, np.asarray(history), hedges, fresh, fresh_target).savefig(out)
    return errors


def picture(
    names: tuple[str, ...],
    history: np.ndarray,
    hedges: dict[str, Hedge],
    returns: jax.Array,
    target: jax.Array,
) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(100 * history, color="0.8", linewidth=0.8)
    for row in np.argsort(-history[-1])[:STOCKS]:
        left.plot(100 * history[:, row], label=names[row])
    left.set(title="From all members to five stocks", xlabel="step", ylabel="weight (%)")
    for name in ("five largest", "gradient descent"):
        number, error = regression(hedges[name], returns, target)
        paid = 100 * number * hedges[name].payoffs(returns[:4000])
        right.plot(100 * target[:4000], paid, ".", ms=3, label=f"{name}: {error:.0%} left")
    right.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    right.set(title="Payoffs on fresh paths, per 100", xlabel="index put", ylabel="hedge")
    left.legend()
    right.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, on fewer paths")
    parser.add_argument("--dow", type=Path, metavar="DIR", help="as for python -m paper_repro")
    parser.add_argument("--out", type=Path, default=Path("hedge_basket.png"), metavar="FILE.png")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(**vars(parser.parse_args()))
