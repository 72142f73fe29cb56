"""Learning one flexible kernel of your own over a batch of markets.

    python -m experiments.learned_kernel [--small] [--out learned_kernel.png]

A small neural network gives each of seven states its shift, width and correlation. Adam trains it
on the one-year index smiles of several synthetic markets at once, through the basket pricer. It is
then tried on markets that it has not seen, beside the best single Gaussian correlation, and last
it is handed to `calibrate` as the start for one of them.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import elvjax as elv

LEVELS, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
PROBABILITIES = WEIGHTS / WEIGHTS.sum()


class Network(elv.Kernel):
    """States at the Gauss-Hermite nodes of a hidden normal variable, shaped by one tanh layer."""

    slopes: jax.Array
    offsets: jax.Array
    readout: jax.Array
    bias: jax.Array

    def states(self) -> elv.States:
        hidden = jnp.tanh(jnp.outer(LEVELS, self.slopes) + self.offsets[None, :])
        shifts, log_widths, logits = (hidden @ self.readout + self.bias[None, :]).T
        widths = jnp.exp(jnp.tanh(log_widths))
        return elv.States(jnp.asarray(PROBABILITIES), shifts, widths, 0.98 * jax.nn.sigmoid(logits))


class OneCorrelation(elv.Kernel):
    logit: jax.Array

    def states(self) -> elv.States:
        return elv.Gaussian(jax.nn.sigmoid(self.logit)).states()


def batch_of(markets: Sequence[elv.Market]) -> tuple[elv.Model, jax.Array, jax.Array]:
    """The members' smiles of each market, stacked, with its index's strikes and quoted vols."""
    with warnings.catch_warnings(action="ignore", category=elv.ElvWarning):  # a Gaussian misses
        fits = [elv.calibrate(market, kernel="gaussian") for market in markets]
    rows = [
        (dataclasses.replace(fit.model, source=None), quotes.strikes, quotes.vols)
        for fit in fits
        for quotes in [fit.indices[0].quotes]
    ]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)


@jax.jit
def errors(kernel: elv.Kernel, batch: tuple) -> jax.Array:
    """Each market's index vols under this kernel, less its quotes, in vol points."""

    def one(row: tuple) -> jax.Array:
        model, strikes, quoted = row
        smile = elv.smile(elv.with_kernel(model, kernel), "INDEX", 1.0, strikes=strikes)
        return 100 * (smile.vols - quoted)

    return jax.lax.map(one, batch)


def train(kernel: elv.Kernel, batch: tuple, steps: int) -> tuple[elv.Kernel, np.ndarray]:
    """The trained kernel, and its rms error at each step."""
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.05, steps // 10, steps))

    def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
        kernel, state = carry
        loss, slopes = jax.value_and_grad(lambda one: jnp.mean(errors(one, batch) ** 2))(kernel)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(kernel, updates), state), jnp.sqrt(loss)

    start: Any = kernel
    (kernel, _), history = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return kernel, np.asarray(history)


def draw(out: str, trained: dict[str, tuple], moneyness: np.ndarray, network: Network) -> None:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    training, unseen, states = figure.subplots(1, 3)
    for colour, (name, (history, misses)) in zip(("C1", "C0"), trained.items(), strict=True):
        training.semilogy(history, color=colour, label=name)
        unseen.plot(100 * moneyness.T, misses.T, color=colour)
    training.set(title="Training markets", xlabel="step", ylabel="rms error, vol points")
    training.legend()
    unseen.axhline(0, color="grey", linewidth=0.5)
    unseen.set(title="Unseen markets", xlabel="strike, % of forward", ylabel="error, vol points")
    learned = network.states()
    states.scatter(learned.shifts, learned.correlations, s=15 + 1500 * PROBABILITIES, alpha=0.7)
    states.set(title="Learned states, by probability", xlabel="shift", ylabel="correlation")
    states.margins(0.15)
    figure.suptitle("One kernel for many synthetic markets")
    figure.savefig(out, dpi=110)


def main(small: bool = False, out: str = "learned_kernel.png") -> dict[str, float]:
    seen, steps = (2, 40) if small else (6, 300)
    markets = [elv.synthetic_market(expiries=["1y"], seed=seed) for seed in range(seen + 3)]
    training, unseen = batch_of(markets[:seen]), batch_of(markets[seen:])
    readout = 0.1 * jax.random.normal(jax.random.key(0), (4, 3))
    starts = {
        "one correlation": OneCorrelation(jnp.zeros(())),
        "network": Network(jnp.ones(4), jnp.linspace(-1.5, 1.5, 4), readout, jnp.zeros(3)),
    }
    kernels, trained, scores = {}, {}, {}
    print(f"{'rms, vol points':18}{'trained on':>12}{'unseen':>8}")
    for name, start in starts.items():
        kernels[name], history = train(start, training, steps)
        misses = np.asarray(errors(kernels[name], unseen))
        trained[name], scores[name] = (history, misses), float(np.sqrt(np.mean(misses**2)))
        print(f"{name:18}{history[-1]:12.2f}{scores[name]:8.2f}")

    (index,) = elv.calibrate(markets[-1], kernel=kernels["network"]).indices
    scores["calibrated"] = 100 * index.rms
    print(f"calibrate, from the network, fits an unseen market within {100 * index.rms:.2f}")
    quotes = [part for m in markets[seen:] for part in m.slices if part.ticker == "INDEX"]
    draw(out, trained, np.exp([part.log_moneyness for part in quotes]), kernels["network"])
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="learned_kernel.png", help="where to save the picture")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(**vars(parser.parse_args()))
